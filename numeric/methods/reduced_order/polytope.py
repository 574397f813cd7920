"""The error's motion S0(t) + S1(t) slopes J(t), covered by a constant matrix and varying pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from ....errors import CertificateError
from ....symbolic.language.parser import symbol
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.lure.structure import Channel, Structure
from ....symbolic.persidskii.algebra import Matrix, ranges_of, tidied, vanishes
from ....symbolic.persidskii.form import Form
from ....symbolic.ranges.intervals import Interval
from ...certificates.lyapunov import ErrorSystem
from ...certificates.records import (
    Record,
    damaged,
    entry,
    exact_matrix,
    exact_texts,
    stored_range,
)
from .equalities import Matrices


def loop_of(form: Form, matrices: Matrices, S0: Matrix, S1: Matrix) -> Structure:
    """The structure of S0 omega + S1 f(J omega + ...). Rows may be stacked below S0 and S1."""
    terms, first = [], 0
    for index, term in enumerate(form.structure.terms):
        last = first + len(term.arguments)
        terms.append(replace(term, G=S1[:, index], H=matrices.J[first:last, :]))
        first = last
    # Slopes are tied through these names, so the name must also say where the value is clipped.
    boxes = [ends for term in terms for ends in term.box]
    driven = {
        row: symbol(f"[measured {list(matrices.Jy[row, :])} within {ends}]")
        for row, ends in enumerate(boxes)
        if vanishes(matrices.J[row, :])
    }
    loop = replace(form.structure, A=S0, terms=tuple(terms))
    return loop.given(driven) if driven else loop


def active_channels(loop: Structure) -> dict[int, Channel]:
    """Those through which the error feeds back."""
    channels = enumerate(loop.channels)
    return {index: c for index, c in channels if not vanishes(c.G) and not vanishes(c.H)}


@dataclass(frozen=True, eq=False)
class Piece:
    """signal(t) G H, with constant G and H, times the slope of `channel` if there is one."""

    channel: int | None
    signal: sp.Expr
    G: Matrix
    H: Matrix
    #: A range that the factor on G H must cover as well: that for which a saved design was made.
    widened: tuple[float, ...] = ()

    def record(self, low: float, high: float) -> dict[str, Any]:
        matrices = {"signal": Matrix([self.signal]), "G": self.G.T, "H": self.H}
        texts = {name: exact_texts(matrix) for name, matrix in matrices.items()}
        return {"channel": self.channel, **texts, "low": low, "high": high}

    @classmethod
    def read(cls, record: Record, order: int, time: sp.Symbol) -> Piece:
        return cls(
            entry(record, "channel", (int, type(None))),
            exact_matrix(record, "signal", 1, 1, [time])[0],
            exact_matrix(record, "G", 1, order).T,
            exact_matrix(record, "H", 1, order),
            stored_range(record),
        )


def _by_signal(matrix: Matrix, *, varying_only: bool = False) -> dict[sp.Expr, sp.Matrix]:
    """The matrix as a sum of signal(t) times a constant matrix, with one signal an entry."""
    shares: dict[sp.Expr, sp.Matrix] = {}
    for place, value in matrix.todok().items():
        if varying_only:
            value = value.as_independent(*value.free_symbols, as_Add=True)[1]
        if value.free_symbols:
            factor, signal = value.as_content_primitive()
            constant, signal = signal.as_independent(*signal.free_symbols, as_Add=False)
            side = -1 if signal.could_extract_minus_sign() else 1
            factor, signal = side * factor * constant, side * signal
        elif varying_only:
            continue
        else:
            factor, signal = value, sp.S.One
        shares.setdefault(signal, sp.zeros(*matrix.shape))[place] = factor
    return shares


def pieces_of(loop: Structure) -> Iterator[Piece]:
    for signal, share in _by_signal(loop.A, varying_only=True).items():
        columns, rows = share.rank_decomposition()
        for index in range(rows.rows):
            yield Piece(None, signal, Matrix(columns[:, index]), Matrix(rows[index, :]))
    for index, channel in active_channels(loop).items():
        for left, column in _by_signal(channel.G).items():
            for right, row in _by_signal(channel.H).items():
                yield Piece(index, left * right, Matrix(column), Matrix(row))


def covering(loop: Structure, pieces: Sequence[Piece], discrete: bool) -> ErrorSystem:
    """Raises `CertificateError` unless the pieces add up to the motion of the error."""
    channels = dict(enumerate(loop.channels))
    left = {None: loop.A} | {index: c.G * c.H for index, c in active_channels(loop).items()}
    slopes, ties = [], []
    names: dict[tuple[int | None, sp.Expr], int] = {}
    for piece in pieces:
        factor, tie = ranges_of(Matrix([piece.signal]), loop.domain)[0, 0], None
        if piece.channel is not None:
            if piece.channel not in channels:
                raise damaged("channel", "the number of an argument of f")
            channel = channels[piece.channel]
            factor, tie = factor * Interval(channel.low, channel.high), channel.tie
        before = left.get(piece.channel, Matrix.zeros(*loop.A.shape))
        left[piece.channel] = before - piece.signal * piece.G * piece.H
        ends = (factor.lo, factor.hi, *piece.widened)
        slopes.append((min(ends), max(ends)))
        ties.append(names.setdefault((tie, piece.signal), len(names)))
    constant = tidied(left.pop(None))
    if constant.free_symbols or not all(map(vanishes, left.values())):
        raise CertificateError("the proof's pieces do not add up to the motion of the error.")
    return ErrorSystem(
        A=constant,
        G=Matrix.hstack(Matrix.zeros(constant.rows, 0), *(piece.G for piece in pieces)),
        H=Matrix.vstack(Matrix.zeros(0, constant.cols), *(piece.H for piece in pieces)),
        B=Matrix.zeros(constant.rows, 0),
        D=Matrix.zeros(len(pieces), 0),
        box=SlopeBox.between(slopes, ties),
        discrete=discrete,
    )
