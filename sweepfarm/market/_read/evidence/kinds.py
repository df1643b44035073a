"""Call or put: by the column, the symbol, the sign of delta and the slope of price in strike."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sweepfarm._core import Flags, Floats, InputError
from sweepfarm.market._checks import with_doubt
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.blocks.facts import facts_in
from sweepfarm.market._read.evidence.smiles import Smiles, with_column, with_thin_days
from sweepfarm.market._read.layouts import SIDES, name_forms, plain
from sweepfarm.market._read.symbols import SIGNS, Signs
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import FileAccount, listed

NOT_OPTIONS = re.compile(r"xx|f|fut.*|perp.*|share|stock|stk|index|equity|underlying|other|spot")
FIRST_CODE = 2
"""The label of the first code whose meaning is unknown."""
_SLOPE = "the slope of price in strike"


def meaning_of(column: Column, options: QuoteOptions) -> Callable[[str], str | None]:
    """What each cell of a column of kinds says: by the user's codes, or else by custom."""
    header, codes = plain(column.header), {"v": "put"}
    if header in ("iscall", "isput"):
        yes, no = ("call", "put") if header == "iscall" else ("put", "call")
        codes = {"1": yes, "true": yes, "0": no, "false": no}
    elif {_code(cell) for cell in column.as_text().values.drop_null().to_pylist()} == {"1", "-1"}:
        codes = {"1": "call", "-1": "put"}
    codes |= {_code(code): kind.lower() for code, kind in (options.kind_codes or {}).items()}

    def meaning(cell: str) -> str | None:
        forms = (form.removesuffix("option") for form in name_forms(cell))
        named = (SIDES[form] for form in (plain(cell), *forms) if form in SIDES)
        return codes.get(_code(cell)) or next(named, None)

    return meaning


def _code(cell: str) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", cell.strip().casefold())


def unknown_codes(column: Column, options: QuoteOptions, kept: Flags) -> list[str]:
    """The cells that mean nothing, if the column has two codes at most and they are no blemish."""
    text, meaning = column.as_text(), meaning_of(column, options)
    assert text.codes is not None
    cells = text.values.to_pylist()
    if all(cell is None or meaning(cell) for cell in cells):
        return []
    counts = dict[str, int]()
    for cell, count in zip(cells, np.bincount(text.codes[kept], None, len(cells)), strict=True):
        if cell and count and not NOT_OPTIONS.fullmatch(plain(cell)):
            counts[cell] = counts.get(cell, 0) + int(count)
    unknown = sorted(cell for cell in counts if not meaning(cell) and counts[cell] > 1)
    return unknown if len(unknown) + len(set(filter(None, map(meaning, counts)))) <= 2 else []


@dataclass
class Kinds:
    """Settles the kinds of priced quotes."""

    account: FileAccount
    options: QuoteOptions
    source: str
    """Where the labels came from, as a message would say it."""
    given: bool
    """Whether that is the user, who is obeyed."""
    around: list[str]
    """The titles and the file's name."""

    def settle(
        self,
        quotes: pa.Table,
        smiles: Smiles,
        codes: list[str],
        by_symbol: Signs | None,
        delta: Floats | None,
    ) -> tuple[pa.Table, Smiles]:
        stated, rivals = smiles.label, dict[str, Signs]()
        if by_symbol is not None:
            rivals["the symbols"] = by_symbol
        if delta is not None:
            # Some vendors give puts' deltas without their sign.
            signs = (delta > 0.02).view(np.int8) - (delta < -0.02).view(np.int8)
            signed = smiles.per_day(np.arange(len(delta)), signs < 0) > 0
            rivals["the sign of delta"] = signs * signed[smiles.day]
        if codes:
            smiles = self._decoded(smiles, codes)
        elif not stated.any():
            smiles = self._inferred(smiles, delta)
        confirmed = np.zeros(len(quotes), dtype=bool)
        for name, rival in rivals.items():
            quotes, smiles = self._against(quotes, smiles, name, rival)
            confirmed |= rival == smiles.label
        quotes, smiles = self._against_slope(quotes, smiles, confirmed)
        if smiles.label is not stated:
            names = pa.array(["put", None, "call"]).take(smiles.label + 1)
            quotes = with_column(quotes, "kind", names)
        return quotes, smiles

    def _decoded(self, smiles: Smiles, codes: list[str]) -> Smiles:
        compared, label = f"the codes of {self.source} with {_SLOPE}", smiles.label.copy()
        signs = [smiles.sign_of(FIRST_CODE + at) for at in range(len(codes))]
        if not all(signs):
            raise self.account.refused(
                "kind",
                compared,
                f"{self.source} has {listed(map(repr, codes))}, and the prices do not show which "
                "rows are calls and which are puts. "
                f"Give {setting(f'kind_codes.{codes[0]}', 'call')} "
                f"or 'put' for each, or {setting('kind', 'call')} if all are of one kind",
            )
        for at, sign in enumerate(signs):
            label[smiles.label == FIRST_CODE + at] = sign
        meanings = [
            f"{code!r} is a {'call' if sign > 0 else 'put'}"
            for code, sign in zip(codes, signs, strict=True)
        ]
        evidence = f"in {self.source}, {' and '.join(meanings)}, by {_SLOPE}"
        self.account.followed("kind", compared, evidence)
        return replace(smiles, label=label)

    def _inferred(self, smiles: Smiles, delta: Floats | None) -> Smiles:
        """With no label on the rows: the sign of delta, or the prices and any title that agrees."""
        named = {facts_in([text]).get("kind") for text in self.around} - {None}
        sign = SIGNS.get(named.pop() or "") if len(named) == 1 else None
        if delta is not None and (delta < 0).any() and (np.abs(delta) > 0).all():
            self.source, label = "the sign of delta", np.sign(delta).astype(np.int8)
        elif sign == smiles.sign_of(0):
            self.source, label = "its name or title", np.full_like(smiles.label, sign)
        elif sign is None and (sign := smiles.sole_kind()):
            self.source, label = _SLOPE, np.full_like(smiles.label, sign)
        else:
            raise self._unstated(smiles)
        self.account.followed("kind", self.source, f"the kinds are taken from {self.source}")
        return replace(smiles, label=label)

    def _unstated(self, smiles: Smiles) -> InputError:
        sign = smiles.sign_of(0)
        kind = "put" if sign < 0 else "call"
        hint = f" Its prices move with the strike as {kind}s' do." if sign else ""
        return self.account.refused(
            "kind",
            f"the headers with {_SLOPE}",
            f"does not say which rows are calls and which are puts.{hint} Give "
            f"{setting('kind', kind)} if all are of one kind, "
            f"or {setting('columns.kind', 'HEADER')}",
        )

    def _against(
        self, quotes: pa.Table, smiles: Smiles, name: str, rival: Signs
    ) -> tuple[pa.Table, Smiles]:
        """Where a second statement of the kind differs, the order of the day's prices decides."""
        compared = f"{self.source} with {name}"
        differs = (rival != 0) & (rival != smiles.label)
        if not differs.any():
            if rival.any() and name != self.source:
                self.account.agreed("kind", compared)
            return quotes, smiles
        other = np.where(differs, rival, smiles.label)
        verdict = smiles.prefers(label=other)
        conflict = f"{self.source} and {name} differ on some rows' kinds"
        moved = differs & (verdict > 0) & (not self.given)
        if moved.any():
            self.account.followed("kind", compared, f"{conflict}, and the prices bear out {name}")
        if (differs & (verdict < 0)).any():
            evidence = f"{conflict}, and the prices bear out {self.source}"
            self.account.followed("kind", f"{name} with {self.source}", evidence)
        if (open_ := differs & (verdict >= 0) & ~moved).any():
            evidence = f"{conflict}. The first is used; check it, or {self._remedy()}"
            quotes = self._doubted(quotes, compared, evidence, open_)
        return quotes, replace(smiles, label=np.where(moved, rival, smiles.label))

    def _against_slope(
        self, quotes: pa.Table, smiles: Smiles, confirmed: Flags
    ) -> tuple[pa.Table, Smiles]:
        compared = f"{self.source} with {_SLOPE}"
        first, falls, rises = smiles.trends
        calls = smiles.label[first] > 0
        right, wrong = np.where(calls, falls, rises), np.where(calls, rises, falls)
        # A smile that runs backwards, or a day whose smiles are a mixture of both kinds.
        backwards = smiles.per_day(first, wrong >= 3 + 4 * right) > 0
        wrongs, rights = smiles.per_day(first, wrong), smiles.per_day(first, right)
        suspect = backwards | (wrongs >= 3 + 0.4 * rights)
        if not suspect.any():
            if right.any():
                self.account.agreed("kind", compared)
            return quotes, smiles
        # Only if both kinds run backwards is it the labels, and not the prices, that are wrong.
        swapped = suspect & (not self.given)
        for side in (calls, ~calls):
            against, along = (smiles.per_day(first, one * side) for one in (wrong, right))
            swapped &= against >= 2 + 10 * along
        swapped &= smiles.per_day(np.arange(len(quotes)), confirmed) == 0
        swapped = with_thin_days(swapped, wrongs, rights)
        if swapped.any():
            evidence = (
                f"by {self.source}, calls would rise in price with the strike and puts would fall, "
                "so the two are exchanged"
            )
            self.account.followed("kind", compared, evidence)
        if (open_ := (suspect & ~swapped)[smiles.day]).any():
            evidence = (
                f"by {self.source}, some calls rise in price with the strike or some puts fall. "
                f"Check the column of prices, or {self._remedy()}"
            )
            quotes = self._doubted(quotes, compared, evidence, open_)
        label = np.where(swapped[smiles.day], -smiles.label, smiles.label)
        return quotes, replace(smiles, label=label)

    def _remedy(self) -> str:
        if self.options.kind or self.options.kind_codes:
            return f"correct the option {'kind' if self.options.kind else 'kind_codes'}"
        return f"give {setting('columns.kind', 'HEADER')} or {setting('kind_codes.CODE', 'call')}"

    def _doubted(self, quotes: pa.Table, compared: str, evidence: str, rows: Flags) -> pa.Table:
        doubt = self.account.doubted("kind", compared, "kind-contradicted", evidence)
        return with_doubt(quotes, doubt, rows)

    def obey(self, quotes: pa.Table, smiles: Smiles) -> tuple[pa.Table, Smiles]:
        """The option `kind`, for a file that states its own."""
        kind, compared = self.options.kind, f"the option kind with {self.source}"
        assert kind is not None
        others = smiles.label != SIGNS[kind]
        if not others.any():
            self.account.agreed("kind", compared)
        elif not others.all():
            evidence = (
                f"the option kind is not applied, since there are both kinds in {self.source}"
            )
            self.account.checks.add("kind", compared, "followed", evidence)
            self.account.warnings.append(f"{evidence}.")
        else:
            evidence = f"every row is taken for a {kind}, as given, against {self.source}"
            quotes = self._doubted(quotes, compared, f"{evidence}. Leave the option out", others)
            quotes = with_column(quotes, "kind", pa.repeat(kind, len(quotes)))
            smiles = replace(smiles, label=-smiles.label)
        return quotes, smiles
