"""A digest of all that decides a prepared pool's draws, by which stored trials are recognised."""

from torchdpp.curation.descriptor_sources import input_files
from torchdpp.curation.prepared import PreparedPool
from torchdpp.numerics.rows import Rows
from torchdpp.selectors.dispatch import algorithm_identity
from torchdpp.storage.identity import behaviour_digest, file_digest


def choice_digest(prepared: PreparedPool) -> str:
    """It covers the method's code, its settings and its features, but not the pool itself."""
    curation = prepared.curation
    conditions = (curation.cost, curation.weights, curation.groups, curation.exclude)
    parts: tuple[object, ...] = (
        algorithm_identity(prepared.selector),
        curation.min_per_group,
        conditions,
    )
    if curation.keep:
        parts += (prepared.described.kept,)
    if prepared.selector.reads_features:
        parts += (prepared.level, _features(prepared))
    if (teacher := prepared.described.teacher) is not None:
        parts += (teacher.fingerprint() or teacher.name, curation.max_force, curation.max_energy)
    return behaviour_digest(parts)


def _features(prepared: PreparedPool) -> object:
    outside = prepared.described.outside
    if outside is not None:
        return _contents(outside.rows), _contents(outside.given), outside.sites
    descriptors = prepared.described.descriptors(prepared.reduce)
    if descriptors.describer.fingerprint is not None:
        return descriptors.describer.fingerprint
    return tuple(descriptors.parts), tuple(map(file_digest, input_files(prepared.curation)))


def _contents(rows: Rows | None) -> object:
    return None if rows is None else tuple(behaviour_digest(block) for _, block in rows.blocks())
