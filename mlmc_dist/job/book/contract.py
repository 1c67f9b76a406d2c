"""The contract table of a job that prices many trades."""

from typing import Annotated, Any, Literal, cast

from pydantic import Field, PlainValidator

from mlmc_dist.core.dates import read_date
from mlmc_dist.core.errors import JobError
from mlmc_dist.finance.book.faults import FaultyTrades
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.settings import BookSettings
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.job.book.trades import read_trades
from mlmc_dist.job.kinds import CONTRACTS, MODELS, Kinds


class Book(BookSettings):
    """Many trades, priced on the same paths. Its price is the sum of theirs, by quantity.

    A trade has an `id`, a `quantity`, an `asset` and its contract's keys. A contract alone is a
    trade of one unit.

    Example:
        >>> contract = md.Book(
        ...     trades=[
        ...         {"id": "A1", "quantity": 5, "kind": "forward", "strike": 100, "maturity": 1},
        ...         md.European(right="put", strike=90, maturity=0.5),
        ...     ]
        ... )
    """

    kind: Literal["book"] = "book"
    trades: Annotated[Any, PlainValidator(read_trades)] = Field(
        description="the path of a CSV file, a list of tables or contracts, or a pandas DataFrame"
    )


_WITH_BOOKS: Kinds[Any] = Kinds(Contract, *CONTRACTS.classes.values(), Book)


def read_contract(value: Any) -> Contract | Book:
    return cast(Contract | Book, _WITH_BOOKS.read(value))


def with_misfits(error: FaultyTrades, model: Any, as_of: Any) -> JobError:
    """The faults of a table, and those that its other trades show when they meet the model."""
    try:
        if error.sound and (model := MODELS.read(model)).takes_contract:
            today = None if as_of is None else read_date(as_of)
            Portfolio.of(cast(PathModel, model), error.sound, today)
    except FaultyTrades as misfits:
        return error.faults.joined(misfits.faults).error()
    except ValueError:  # the job's own fault, which it reports once the table is mended
        pass
    return error
