"""Column names and vendors' layouts, as data, so that the general readers name no vendor."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A header without case, accents, punctuation or padding: `[C_BID]` gives `cbid`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())


def _names(**fields: str) -> dict[str, tuple[str, ...]]:
    return {name: tuple(aliases.split()) for name, aliases in fields.items()}


# Within a field, the first name that a file has is the one used.
_DATE = (
    "quotedate date tradedate tradingdate datadate asofdate asof valuationdate pricedate "
    "businessdate quotedatetime datetime dateandtime snapshotutc snapshot snapshottime timestamp "
    "timestamputc data datapregao datadopregao datacotacao datadacotacao datanegocio datahora "
    "dataehora pregao fecha fechacotizacion fechadecotizacion fechahora fechayhora localtime "
    "gmttime opentime observationdate tradeday dia day dt ts unix epoch"
)
_TIME = "quotetime quotereadtime time hora horario timeofday timeutc"
_BID = (
    "bid bestbid bidprice bidpx bid1545 bideod closebid compra ofertacompra ofertadecompra "
    "melhorcompra precocompra preciocompra demanda"
)
_ASK = (
    "ask bestask bestoffer offer askprice offerprice askpx ask1545 askeod closeask venda venta "
    "ofertavenda ofertadevenda melhorvenda precovenda precioventa oferta"
)
_CLOSE = (
    "close closeprice closingprice closelast last lastprice lastsale pxlast ltp fechamento "
    "precofechamento precodefechamento ultimo ult ultimopreco cierre preciocierre preciodecierre "
    "ultimoprecio"
)
_UNDERLYING = (
    "underlying underlyingsymbol underlyingticker underlier ativoobjeto subjacente subyacente "
    "actsymbol ticker symbol ativo activo simbolo papel secid"
)

QUOTE_FIELDS = _names(
    date=_DATE,
    time=_TIME,
    expiry="expiry expiration expirationdate expirydate expiredate expdate exdate exp expires "
    "expirydt maturitydate vencimento datavencimento datadevencimento vencimiento "
    "fechavencimiento fechadevencimiento vcto maturity",
    days="days dte daystoexpiry daystoexpiration daystomaturity daysleft dias diascorridos "
    "diasatevencimento diasateovencimento diasalvencimiento prazo plazo",
    tau="tau years yearstoexpiry yearstomaturity ttm timetomaturity timetoexpiry tte t anos",
    strike="strike strikeprice strikepr exerciseprice k exercicio precoexercicio precodeexercicio "
    "ejercicio precioejercicio preciodeejercicio",
    kind="kind optiontype opttype optiontyp callput putcall cpflag cp pc right type tipo "
    "tipoopcao tipodeopcao tipoopcion tipodeopcion side flag iscall",
    bid=_BID,
    ask=_ASK,
    price="price mid midprice midpoint mark markprice optionprice marketprice premium preco precio "
    f"premio prima settle settlementprice settleprice settlepr {_CLOSE} cotacao cotizacion",
    implied_vol="impliedvol impliedvolatility iv implvol implvolatility markiv midiv volatility "
    "volatilidadeimplicita volatilidadimplicita volimplicita sigma",
    spot="spot spotprice underlyingprice underlyinglast underlyingclose underlyingmid "
    "underlyingvalue activeunderlyingprice activeunderlyingprice1545 stockprice indexprice "
    "indexlevel undprice s s0 precoativo precodoativo precoavista precosubjacente "
    "preciosubyacente preciodelsubyacente contado",
    underlying_bid="underlyingbid underlyingbid1545 underlyingbideod",
    underlying_ask="underlyingask underlyingask1545 underlyingaskeod",
    forward="forward forwardprice fwd futuresprice futureprice",
    rate="rate riskfreerate rfrate riskfree interestrate zerorate rf r taxa juros taxadejuros "
    "taxajuros tasa tasadeinteres tasainteres tipodeinteres",
    dividend="dividend dividendyield divyield div q dividendo dividendos",
    volume="volume tradevolume totalvolume volume24h volumen quantidade contracts vol",
    open_interest="openinterest openint oi contratosemaberto interesabierto",
    contract="contract contractsymbol contractname optionsymbol optionroot occsymbol osi "
    "instrument instrumentname option contrato codigo symbol ticker",
    underlying=_UNDERLYING,
    series="series root optionclass tradingclass",
    settlement="settlement amsettlement settlementtype settlementtime",
    style="style exercisestyle exercisetype estilo",
    calendar="calendar",
    last_trade="lasttradedate",
)
PRICE_FIELDS = _names(
    date=_DATE,
    time=_TIME,
    price="adjclose adjustedclose adjcloseprice closeadj adjusted fechamentoajustado "
    f"cierreajustado precoajustado precioajustado {_CLOSE} price preco precio mid midprice "
    "tradeprice settle cotacao cotizacion value valor level nav prc",
    bid=_BID,
    ask=_ASK,
    underlying=_UNDERLYING,
)
# Never read, but they mark a row as the header and cannot be the price.
OTHER_NAMES = {
    *("open", "high", "low", "abertura", "abe", "maxima", "maximo", "max", "minima", "minimo"),
    *("min", "apertura", "volume", "vol", "volumen", "change", "calls", "puts", "year"),
}
SIDES = {
    **dict.fromkeys(("call", "calls", "c", "ce", "compra", "opcaodecompra"), "call"),
    **dict.fromkeys(("put", "puts", "p", "pe", "venda", "venta", "opcaodevenda"), "put"),
}
KNOWN_NAMES = OTHER_NAMES.union(*QUOTE_FIELDS.values(), *PRICE_FIELDS.values())

# Option roots listed in the United States that are European: their index, and when they settle.
US_INDEX_ROOTS = {
    **{root: (root, "morning") for root in ("SPX", "NDX", "RUT", "DJX", "VIX")},
    **{root: (root, "evening") for root in ("XSP", "XEO", "XND", "NQX", "MRUT", "MXEA", "MXEF")},
    **dict.fromkeys(("SPXW", "SPXQ", "SPXPM"), ("SPX", "evening")),
    **dict.fromkeys(("RUTW", "RUTQ"), ("RUT", "evening")),
    "NDXP": ("NDX", "evening"),
    "VIXW": ("VIX", "morning"),
}


@dataclass(frozen=True)
class Layout:
    """What a vendor's files do that their column names do not say."""

    name: str
    signature: str
    """Plain headers, all of which the file must have."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """Plain headers to use for a field instead of the usual; with none, it is not read."""
    calendar: str | None = None
    likely_units: Mapping[str, str] = field(default_factory=dict)
    """Units that are tried first. They are used only if the data bear them out."""
    date_order: str | None = None
    """Used only if the dates themselves leave the order open."""
    has_shares: bool = False
    """Whether shares are listed among the options, so that it is a price history too."""
    expiry_in_name: bool = False
    spot_is_forward: bool = False
    expiry_hour_utc: int | None = None


GENERAL = Layout("general", "")
LAYOUTS = (
    Layout(
        "OptionMetrics",
        "exdate cpflag strikeprice bestbid bestoffer",
        {"underlying": "ticker secid", "series": ""},
        calendar="XNYS",
        likely_units={"strike": "thousandths"},
    ),
    Layout("CBOE DataShop", "quotedate root expiration optiontype", calendar="XNYS"),
    Layout("optionsDX", "quotedate underlyinglast expiredate cbid pbid"),
    Layout("CBOE download", "calls puts lastsale net", calendar="XNYS"),
    Layout("yfinance chain", "contractsymbol lasttradedate strike"),
    # Its Time column is the last trade's, and not the quote's.
    Layout("Barchart", "strike midpoint type time", {"time": ""}),
    Layout("NSE option chain", "chnginoi ltp strike", calendar="XBOM", expiry_in_name=True),
    # On expiry day SttlmPric holds the index level, so the close is the price.
    Layout(
        "NSE bhavcopy",
        "traddt tckrsymb xprydt strkpric optntp",
        {
            "date": "traddt",
            "underlying": "tckrsymb",
            "expiry": "xprydt",
            "strike": "strkpric",
            "kind": "optntp",
            "price": "clspric",
            "spot": "undrlygpric",
            "volume": "ttltradgvol",
            "open_interest": "opnintrst",
        },
        calendar="XBOM",
    ),
    Layout(
        "NSE bhavcopy before 2024",
        "instrument symbol expirydt strikepr optiontyp",
        {"price": "close", "contract": ""},
        calendar="XBOM",
    ),
    Layout(
        "Deribit",
        "markprice markiv underlyingprice",
        calendar="24/7",
        likely_units={"price": "coin"},
        spot_is_forward=True,
        expiry_hour_utc=8,
    ),
    Layout(
        "B3 COTAHIST",
        "datapregao codneg tpmerc preult",
        {
            "underlying": "codneg",
            "price": "preult",
            "strike": "preexe",
            "expiry": "datven",
            "kind": "tpmerc",
            "volume": "quatot",
            "style": "nomres",
        },
        calendar="BVMF",
        has_shares=True,
    ),
    Layout("MetaTrader", "date close tickvol"),
    Layout("Dukascopy", "ask bid askvolume bidvolume", date_order="dmy"),
    Layout("Dukascopy bars", "gmttime open close", date_order="dmy"),
    Layout("Investing.com", "date price open vol change"),
    Layout("Yahoo Finance", "date close adjclose"),
)


def find_layout(headers: Iterable[str]) -> Layout:
    present = {plain(header) for header in headers}
    return next((one for one in LAYOUTS if present >= set(one.signature.split())), GENERAL)


def name_forms(header: str) -> tuple[str, ...]:
    """A header as it stands, and without a unit: `Rate (%)`, `strike_usd`, `Close, R$`."""
    bare = re.sub(r"(?i)\s*[(\[].*[)\]]\s*$|[\s_,]+(pct|percent|usd|eur|brl|r\$|utc)$", "", header)
    return (plain(header), plain(bare)) if plain(bare) else (plain(header),)


def split_side(header: str) -> tuple[str, str] | None:
    """The side and the rest of a header such as `C_BID`, `PutAsk` or `bid (call)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=^call)|(?<=^put))(?!s\b|S\b)", " ", header)
    words = [plain(word) for word in re.split(r"[\W_]+", spaced) if word]
    if len(words) > 1 and plain(header) not in KNOWN_NAMES:
        for side, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
            if side in SIDES and "".join(rest) in KNOWN_NAMES:
                return SIDES[side], "".join(rest)
    return None
