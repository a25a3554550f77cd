"""Descriptors that users write."""

import pytest
import torch
from torch.testing import assert_close

from tests.samples import alloys
from torchdpp import (
    ACE,
    CacheWarning,
    Pool,
    check_descriptor,
    featurize,
    named_descriptor,
    select_frames,
)
from torchdpp.descriptors.describers import as_describer

BASIS = ACE(["Cu", "Au"], 4.0, 3, 4)
FRAMES = alloys(12)


class Wrapped:
    """ACE behind the protocol alone, with no fast path."""

    cutoff, calls = 4.0, 0

    def __call__(self, batch):
        self.calls += 1
        return BASIS(batch)

    def fingerprint(self):
        return "wrapped"

    def gradients(self, batch):
        return BASIS.gradients(batch)


class Doubled(ACE):
    def forward(self, batch):
        return 2 * super().forward(batch)


@pytest.mark.parametrize("level", ["frames", "sites"])
def test_any_object_with_the_protocol_does_what_ace_does(level):
    ours, theirs = (select_frames(FRAMES, 3, descriptor=d, level=level) for d in (BASIS, Wrapped()))
    assert torch.equal(ours, theirs)


def test_it_is_cached_by_its_fingerprint():
    first, second = Wrapped(), Wrapped()
    for descriptor in (first, second):
        select_frames(FRAMES, 3, descriptor=descriptor, cache=True)
    assert (first.calls, second.calls) == (2, 1)  # One call finds the width.


def test_a_subclass_with_other_values_is_not_taken_for_ace():
    doubled = Doubled(**BASIS.settings())
    assert_close(featurize(FRAMES, doubled), 2 * featurize(FRAMES, BASIS))
    with pytest.warns(CacheWarning):
        select_frames(FRAMES, 3, descriptor=doubled, cache=True)
    assert as_describer(doubled, Pool(FRAMES)).gradients is None


def test_a_function_is_cached_under_its_name_and_version():
    calls = []

    def volume(atoms):
        calls.append(1)
        return [atoms.get_volume()]

    def count_calls(descriptor):
        calls.clear()
        select_frames(FRAMES, 3, descriptor=descriptor, cache=True, level="frames")
        return len(calls)

    with pytest.warns(CacheWarning, match="named_descriptor"):
        assert count_calls(volume) == 13
    counts = [count_calls(named_descriptor(volume, "volume", version)) for version in (1, 1, 2)]
    assert counts == [13, 1, 13]
    with pytest.raises(ValueError, match="Give the descriptor a name"):
        named_descriptor(volume, version=1)


def test_the_cache_tells_classes_apart_and_sees_what_a_function_reads():
    class Other(Wrapped):
        pass

    first, second = Wrapped(), Other()
    for descriptor in (first, second):
        select_frames(FRAMES, 3, descriptor=descriptor, cache=True)
    assert second.calls == first.calls
    frames, heat = alloys(6), named_descriptor(lambda atoms: [atoms.info["T"]], "heat")
    for hottest in (2, 4):
        for number, atoms in enumerate(frames):
            atoms.info["T"] = 900.0 if number == hottest else 300.0
        assert select_frames(frames, 1, "fps", descriptor=heat, cache=True).tolist() == [hottest]


def test_a_method_that_only_shares_the_name_fingerprint_is_left_alone():
    class Network(torch.nn.Module):
        def fingerprint(self, batch):
            return BASIS(batch)

        def forward(self, batch):
            return self.fingerprint(batch)

    assert_close(featurize(FRAMES, Network()), featurize(FRAMES, BASIS))


class WrongSign(Wrapped):
    def gradients(self, batch):
        return [-part for part in BASIS.gradients(batch)]


class Centred(Wrapped):
    def __call__(self, batch):
        return BASIS(batch) - BASIS(batch).mean(dim=0)


@pytest.mark.parametrize(
    ("descriptor", "fault"),
    [
        (WrongSign(), "finite differences"),
        (Centred(), "other frames"),
        (lambda atoms: atoms.positions, "shift"),
        (lambda atoms: atoms.cell[0], "rotation"),
        (lambda atoms: atoms.numbers[:1], "order"),
    ],
)
def test_the_check_names_the_fault(descriptor, fault):
    check_descriptor([BASIS, Wrapped()], FRAMES)
    with pytest.raises(ValueError, match=fault):
        check_descriptor(descriptor, FRAMES)
