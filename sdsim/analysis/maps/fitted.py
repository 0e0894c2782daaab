"""A map as users have it: its findings, its predictions and its file."""

import json
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from sdsim.analysis.maps import MAP, findings
from sdsim.analysis.maps.axes import Axis, columns_of
from sdsim.analysis.maps.surface import Estimate
from sdsim.analysis.maps.surfaces import Surfaces
from sdsim.analysis.maps.tallies import Tally
from sdsim.errors import InputError, suggest
from sdsim.saving import write_text

_FORMAT = 1


class Map(Surfaces):
    """Each estimator's coverage, size and length, as smooth functions of the design's fields."""

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By estimator and measure: its mean, its worst value, and the surface's own error."""
        return findings.summary(self)

    @cached_property
    def influences(self) -> pd.DataFrame:
        """By estimator, measure and field: how far the surface moves as that field varies."""
        return findings.influences(self)

    def __repr__(self) -> str:
        return f"<A map of {len(self.points):,} designs: {'; '.join(map(str, self.axes))}>"

    def predict(self, **fields: Any) -> pd.DataFrame:
        """Every surface at one design, with its standard `error` and 95% limits."""
        names = [axis.name for axis in self.axes]
        if unknown := fields.keys() - set(names):
            raise InputError(
                f"The map has no field {min(unknown)!r}. {suggest(min(unknown), names)}"
            )
        if lacking := [name for name in names if name not in fields]:
            raise InputError(f"Give a value for every field of the map. {lacking[0]} has none.")
        x = self.features(columns_of(self.axes, [fields]))
        rows = [(*target, *np.ravel(self.at(target, x))) for target in self.tallies]
        return pd.DataFrame(rows, columns=["estimator", "measure", *Estimate._fields])

    def save(self, folder: Path) -> None:
        surfaces = [
            [*target, np.array(tally).tolist(), self.surface(target).tuned.tolist()]
            for target, tally in self.tallies.items()
        ]
        content = {
            "format": _FORMAT,
            "axes": [asdict(axis) for axis in self.axes],
            "usual_n": self.usual_n,
            "points": self.points,
            "rounds": self.rounds.tolist(),
            "depths": self.depths.tolist(),
            "alphas": self.alphas,
            "failed": self.failed,
            "unbounded": self.unbounded,
            "surfaces": surfaces,
        }
        write_text(folder / MAP, json.dumps(content))

    @classmethod
    def load(cls, folder: Path) -> Self:
        remedy = "Run `sdsim stress` with map = true in that folder."
        try:
            saved = json.loads((folder / MAP).read_bytes())
            if saved["format"] > _FORMAT:
                raise InputError(f"{folder / MAP} is from a later sdsim. Upgrade sdsim.")
            surfaces = {(label, measure): rest for label, measure, *rest in saved["surfaces"]}
            if any(label not in saved["alphas"] for label, _ in surfaces):
                raise ValueError
            return cls(
                axes=[Axis(**axis) for axis in saved["axes"]],
                usual_n=saved["usual_n"],
                points=saved["points"],
                rounds=np.array(saved["rounds"]),
                depths=np.array(saved["depths"]),
                tallies={key: Tally(*np.array(own[0])) for key, own in surfaces.items()},
                alphas=saved["alphas"],
                tuned={key: own[1] for key, own in surfaces.items()},
                failed=dict(saved.get("failed", {})),
                unbounded=list(saved.get("unbounded", ())),
            )
        except InputError:
            raise
        except OSError:
            raise InputError(f"{folder} has no {MAP} that can be read. {remedy}") from None
        except (ValueError, KeyError, TypeError, IndexError):
            raise InputError(f"{folder / MAP} is damaged. {remedy}") from None
