"""A job's likely slips, which are known before it is run. `core/cautions.py` says what they are."""

from collections.abc import Iterable, Iterator, Sequence

from mlmc_dist.core.cautions import caution
from mlmc_dist.core.readers import show
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.job.study import Problem


def slips(points: Sequence[Problem]) -> list[list[str]]:
    """At each point of a grid, those that show only where a contract meets its market."""
    spots: dict[str, set[tuple[float, ...]]] = {}
    for point in points:
        for held in point.positions:
            if held.contract.struck_at_spot():
                spots.setdefault(held.trade.id, set()).add(tuple(held.market.spots))
    moved = {name for name, found in spots.items() if len(found) > 1}
    return [[*_one_a_key(_of_trades(point, moved)), *_of_risk(point)] for point in points]


def _of_trades(point: Problem, moved: set[str]) -> Iterator[tuple[Position, str]]:
    for held in point.positions:
        contract = held.contract
        yield from ((held, line) for line in contract.cautions_with(held.market))
        if held.trade.id in moved and (key := contract.struck_at_spot()):
            doubt = (
                f"the grid moves the spot, and the {contract.kind} is struck anew at each one, so "
                "the points do not show what one trade would gain or lose."
            )
            is_settable = key in type(contract).model_fields
            remedy = f" For a trade that is already struck, give {key}." * is_settable
            yield held, caution(f"contract.{key}" if is_settable else "grid", doubt + remedy)


def _of_risk(point: Problem) -> Iterable[str]:
    return point.risk.cautions_with(point.book) if point.risk and point.book else ()


def _one_a_key(cautions: Iterable[tuple[Position, str]]) -> Iterator[str]:
    """A book may repeat a slip in thousands of trades. A contract alone has no id."""
    by_key: dict[str, list[tuple[Position, str]]] = {}
    for held, line in cautions:
        by_key.setdefault(line.partition(":")[0], []).append((held, line))
    for (held, line), *others in by_key.values():
        more = f", and {len(others):,} more" if others else ""
        yield f"{line} This is the trade {show(held.trade.id)}{more}." if held.trade.id else line
