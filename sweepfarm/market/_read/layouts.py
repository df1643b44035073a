"""Column names and vendors' layouts, as data, so that the general readers name no vendor."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

_HAN = "\u4e00-\u9fff"
_NUMBERING = re.compile(
    r"(?i)^\d\d?[.)] (?=[a-z]{3})|((?:bid|ask|offer)(?:[ _]?(?:price|px))?)[ _]?0?1(?![\d.])"
)


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A header without case, accents, punctuation or padding: `[C_BID]` gives `cbid`."""
    return re.sub(f"[^a-z0-9{_HAN}]", "", unicodedata.normalize("NFKD", name).casefold())


def _names(**fields: str) -> dict[str, tuple[str, ...]]:
    """Each field's names, followed by those in other languages."""
    return {
        name: (
            *aliases.split(),
            *(one for more in _LANGUAGES for one in more.get(name, "").split()),
        )
        for name, aliases in fields.items()
    }


_GERMAN = {
    "date": "datum handelstag handelsdatum kursdatum stichtag bewertungstag tag",
    "time": "uhrzeit zeit",
    "expiry": "verfall verfallstag verfalltag verfallsdatum verfalldatum verfallstermin falligkeit "
    "faelligkeit falligkeitsdatum faelligkeitsdatum laufzeitende restlaufzeit laufzeit",
    "days": "tage resttage restlaufzeittage tagebisverfall",
    "strike": "basispreis ausubungspreis ausuebungspreis ausubungskurs basiskurs",
    "kind": "optionstyp optionsart typ art",
    "bid": "geld geldkurs",
    "ask": "brief briefkurs",
    "price": "optionspreis pramie praemie abrechnungspreis taglicherabrechnungspreis schlusskurs "
    "schluss letzterkurs letzterpreis letzter kurs preis",
    "implied_vol": "implizitevolatilitat implizitevolatilitaet implvolatilitat volatilitat vola",
    "spot": "kursbasiswert basiswertkurs kursdesbasiswerts kassakurs aktienkurs indexstand",
    "forward": "terminkurs",
    "rate": "zins zinssatz risikoloserzins",
    "dividend": "dividendenrendite",
    "volume": "umsatz gehandeltekontrakte",
    "open_interest": "offenekontrakte offenepositionen",
    "underlying": "basiswert",
}
_FRENCH = {
    "date": "datedecotation datecotation datedeseance seance datedenegociation jour",
    "time": "heure",
    "expiry": "echeance datedecheance dateecheance datedexpiration maturite datedematurite",
    "days": "jours joursrestants",
    "strike": "prixdexercice prixexercice",
    "kind": "typedoption typeoption sens",
    "bid": "achat prixdachat coursacheteur prixacheteur acheteur demande",
    "ask": "vente prixdevente coursvendeur prixvendeur vendeur offre",
    "price": "prime prixdeloption coursdecompensation compensation compens coursdecloture cloture "
    "derniercours dernierprix dernier cours prix",
    "implied_vol": "volatiliteimplicite volimplicite volatilite",
    "spot": "coursdusousjacent prixdusousjacent courssousjacent prixsousjacent comptant",
    "forward": "prixaterme coursaterme",
    "rate": "taux tauxdinteret tauxsansrisque",
    "dividend": "tauxdedividende rendementdudividende",
    "open_interest": "positionouverte positionsouvertes",
    "underlying": "sousjacent",
}
_CHINESE = {
    "date": "交易日期 日期 交易日 报价日期 報價日期 数据日期",
    "time": "时间 時間 交易时间",
    "expiry": "到期日期 到期日 契約到期日 行权日 行权日期 期权行权日 最后交易日 "
    "最後交易日 到期时间",
    "days": "剩余天数 剩餘天數 到期天数 剩余自然日 剩余日 剩余交易日",
    "tau": "剩余期限 期限",
    "strike": "执行价 执行价格 行权价 行权价格 履约价 履約價 履約價格 行使价 行使價 敲定价",
    "kind": "期权类型 认购认沽 看涨看跌 買賣權 买卖权 合约类型 类型 類型 类别",
    "bid": "买价 买入价 买一价 申买价 買價 買進 最後最佳買價",
    "ask": "卖价 卖出价 卖一价 申卖价 賣價 賣出 最後最佳賣價",
    "price": "期权价格 权利金 權利金 结算价 今结算 結算價 收盘价 今收盘 收盘 收盤價 最新价 最新價 "
    "成交价 成交價 现价 价格",
    "implied_vol": "隐含波动率 隱含波動率 隐波 波动率",
    "spot": "标的价格 标的收盘价 标的最新价 标的现价 标的资产价格 標的價格 现货价格",
    "forward": "期货价格 远期价格",
    "rate": "无风险利率 無風險利率 利率",
    "dividend": "股息率 红利率 分红率",
    "volume": "成交量",
    "open_interest": "持仓量 未平仓量 未平倉量 未沖銷契約數",
    "contract": "合约代码 期权代码 交易代码",
    "underlying": "标的 标的代码 标的名称 標的",
}
_LANGUAGES = (_GERMAN, _FRENCH, _CHINESE)
# Files that name their dates or strikes so are from countries that put the day first.
DAY_FIRST_NAMES = {
    name
    for language in (_GERMAN, _FRENCH)
    for of in ("date", "expiry", "strike")
    for name in language[of].split()
} - {"tag"}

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
    "fechavencimiento fechadevencimiento vcto maturity lasttradedateorcontractmonth",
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
    "volatilidadeimplicita volatilidadimplicita volimplicita sigma statedvol",
    bid_vol="bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility bidvolatility",
    ask_vol="askvol askiv ivask volask askimpliedvol askimpliedvolatility askvolatility offervol",
    delta="delta",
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
    last_trade="lasttradedate lasttradetime lasttradedatetime lasttradetimestamp",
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
    *("eroffnung", "erster", "hoch", "tief", "ouverture", "plushaut", "plusbas"),
    *("开盘价", "开盘", "最高价", "最高", "最低价", "最低", "涨跌", "涨跌幅", "成交额"),
    *("除息日", "除权除息日", "除權除息日", "每股派息"),
}
_CALLS_ABROAD = (
    "kaufoption kaufoptionen optiondachat optionsdachat "
    "看涨 看涨期权 认购 认购期权 看漲 認購 買權 买权"
)
_PUTS_ABROAD = (
    "verkaufsoption verkaufsoptionen optiondevente optionsdevente "
    "看跌 看跌期权 认沽 认沽期权 認沽 賣權 卖权"
)
# Words that name a side and nothing else, so that they may head a column or a group of columns.
SIDE_HEADERS = {
    **dict.fromkeys(("call", "calls", *_CALLS_ABROAD.split()), "call"),
    **dict.fromkeys(("put", "puts", *_PUTS_ABROAD.split()), "put"),
}
SIDES = {
    **SIDE_HEADERS,
    **dict.fromkeys(("c", "ce", "compra", "opcaodecompra", "kauf", "achat", "购"), "call"),
    **dict.fromkeys(("p", "pe", "venda", "venta", "opcaodevenda", "verkauf", "vente", "沽"), "put"),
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
# Other European roots there: of sector, size and world indices, and of currencies.
OTHER_EUROPEAN_ROOTS = {
    *("MNX", "RUI", "RLG", "RLV", "NANOS", "SPESG", "SPEQX", "SPIKE", "VOLQ", "MXACW", "MXUSA"),
    *("MXWLD", "CBTX", "CBTXW", "MBTX", "MBTXW", "XAU", "OSX", "SOX", "HGX", "UTY", "BKX", "XDA"),
    *("XDB", "XDC", "XDE", "XDN", "XDS", "XDZ"),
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
    root_in_name: bool = False
    """Whether its options are listed in the United States, and only its name says on what."""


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
    Layout("optionsDX", "quotedate underlyinglast expiredate cbid pbid", root_in_name=True),
    Layout("CBOE download", "calls puts lastsale net", calendar="XNYS"),
    Layout("yfinance chain", "contractsymbol lasttradedate strike"),
    # Its Time column is the last trade's, and not the quote's.
    Layout("Barchart", "strike midpoint type time", {"time": "", "last_trade": "time"}),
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


@lru_cache(maxsize=4096)
def name_forms(header: str) -> tuple[str, ...]:
    """A header as it stands, and without a unit: `Rate (%)`, `strike_usd`, `Close, R$`.

    Its number in a list, as in `4. close`, goes too, and so does the 1 of an order book's top.
    """
    header = unicodedata.normalize("NFKC", header)
    bare = re.sub(r"(?i)\s*[(\[].*[)\]]\s*$|[\s_,]+(pct|percent|usd|eur|brl|r\$|utc)$", "", header)
    bare = _NUMBERING.sub(r"\1", bare)
    forms = (plain(header), plain(bare)) if plain(bare) else (plain(header),)
    if forms[0].isascii():
        return forms
    # A header in two scripts says the same in each.
    halves = (re.sub(f"[{script}]", "", forms[0]) for script in (_HAN, "a-z0-9"))
    return (*forms, *(half for half in halves if len(half) > 1))


@lru_cache(maxsize=4096)
def split_side(header: str) -> tuple[str, str] | None:
    """The side and the rest of a header such as `C_BID`, `PutAsk` or `bid (call)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=^call)|(?<=^put))(?!s\b|S\b)", " ", header)
    spaced = re.sub(r"^(看[涨漲跌]|[认認][购購沽]|[買賣]權)(?:期权|合约)?", r"\1 ", spaced)
    words = [plain(word) for word in re.split(r"[\W_]+", spaced) if word]
    if len(words) > 1 and plain(header) not in KNOWN_NAMES:
        for side, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
            if side in SIDES and "".join(rest) in KNOWN_NAMES:
                return SIDES[side], "".join(rest)
    return None
