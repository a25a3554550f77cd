"""A user's LightningModule, which knows nothing of torchdpp."""

import lightning
import torch


class Coordination(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.embed, self.head = torch.nn.Linear(1, 4), torch.nn.Linear(4, 1)

    def forward(self, batch):
        sites = self.head(self.embed(batch.edge_index[1].bincount()[:, None].float() / 50).tanh())
        return torch.zeros(batch.num_graphs).index_add(0, batch.batch, sites[:, 0])

    def training_step(self, batch, index):
        return (self(batch) - batch.energy).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)
