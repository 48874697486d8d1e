"""Recognising the names of columns and rows, in the major languages."""

import functools
import re
import unicodedata


@functools.lru_cache(maxsize=256)
def fold(name: str) -> str:
    """Normalise a name to its lower-case letters, without accents or any text in parentheses.

    A % outside parentheses becomes "pct".
    """
    text = re.sub(r"\(.*\)", "", unicodedata.normalize("NFKD", name).casefold())
    return "".join(filter(str.isalpha, text.replace("%", "pct").replace("\u0131", "i")))


def _words(text: str) -> frozenset[str]:
    """The set of a text's words, each reduced to lower-case letters without accents."""
    return frozenset(map(fold, text.split()))


# The parts of a date, largest first, each with its greatest value.
DATE_PARTS = {
    "year": (9999, _words("year yr yyyy yy fyear jahr año année anno jaar rok год 年 年份 년")),
    "quarter": (4, _words("quarter qtr quartal trimestre")),
    "month": (12, _words("month mon mo mth mm monat mes mois mese maand месяц 月 月份 월")),
    "period": (53, _words("period periode")),
    "week": (53, _words("week wk woche semana semaine")),
    "day": (31, _words("day dd dy dom tag día jour giorno dag день 日 일")),
    "hour": (24, _words("hour hours hr hrs hh h stunde hora heure ora uur 时 時")),
    "minute": (59, _words("minute minutes min mins mi minuto minuut 分")),
    "second": (60, _words("second seconds sec secs ss s sekunde seconde segundo 秒")),
    "fraction": (10**9, _words("millisecond milliseconds millis msec ms microsecond nanosecond")),
}
_DATE = re.compile(
    r"(.*[ _.])?(dates?|datetime|timestamp|datum|fecha)([ _.(].*)?|time period"
    r"|tradedate|year|month|day|week|quarter|period|time|unix|epoch|(dt)?yyyy(mm(dd)?|qq?)"
    r"|.*caldt|datadate|дата|tarih|tanggal|(交易)?日期|日付|年月日|날짜|일자",
    re.IGNORECASE,
)
# Names for the time of the observation itself, unlike "Maturity Date" or "Year".
OWN_DATES = _words(
    "date dates datetime timestamp tradedate tradingdate observationdate pricedate caldt datadate "
    "datum fecha séance дата tarih tanggal 日期 交易日期 日付 年月日 날짜 일자"
)
_PART_OF_DAY = re.compile(
    r".*(period|hour|interval|slot|stunde|heure|hora).*|he|sp|ptu|isp|time ?block", re.IGNORECASE
)
_MONTH_NAMES = (
    "january januar jänner janvier enero janeiro gennaio januari января январь ocak stycznia",
    "february februar février febrero fevereiro febbraio februari февраля февраль şubat lutego",
    "march märz maerz mrz mars marzo março maart mrt марта mart marca",
    "april avril abril aprile апреля апрель nisan kwietnia",
    "may mai mayo maio maggio mei maj мая май mayıs maja",
    "june juni juin junio junho giugno июня июнь haziran czerwca",
    "july juli juillet julio julho luglio июля июль temmuz lipca",
    "august août agosto augustus augusti августа ağustos sierpnia",
    "september septembre septiembre setembro settembre сентября сентябрь eylül września",
    "october oktober octobre octubre outubro ottobre октября октябрь ekim października",
    "november novembre noviembre novembro ноября ноябрь kasım listopada",
    "december dezember décembre diciembre dezembro dicembre декабря декабрь aralık grudnia",
)
_MONTHS = [_words(names) for names in _MONTH_NAMES]
# Names that may mean times or other things, so the cells must confirm them.
_PERHAPS_TIME = re.compile(
    r"t|ts|dt|ym|y?q|y(ea)?r?_?q(tr|uarter)|qtr|data|zeit|时间|.*(time|stamp|date|epoch|unix).*|.*_(at|ts|dt)"
)
COUNTERS = _words("id idx index row rownames rownum n no nr num obs seq rank t unnamed")
INSTRUMENTS = _words(
    "ticker tickers symbol sym tic permno gvkey isin cusip sedol ric secid tscode instrument "
    "stockcode securityid símbolo symbole тикер 代码 股票代码 证券代码 銘柄コード 종목코드"
)
# Names for a portfolio's amounts, the clearest first; then for numbers that are not money.
AMOUNTS = (
    _words("amount amounts value marketvalue mv exposure notional"),
    _words("weight weights"),
    _words("position positions holding"),
)
NOT_AMOUNTS = _words("shares quantity qty units contracts lots price")
SIDES = {"long": 1, "buy": 1, "short": -1, "sell": -1}
# Identifiers that outlast a change of ticker.
PERMANENT = _words("permno gvkey isin secid securityid")
# Columns that often name an instrument, but may also change within one series. "block" is the
# column that the reader makes from the titles of sections.
HOLDINGS = _words(
    "company companyname name stock share asset coin security fund contract pair firm issuer "
    "currency commodity series block"
)
IDENTIFIERS = INSTRUMENTS | _words("id permco code")
# The first cells of the rows in a header of several levels, as yfinance saves it.
LEVELS = _words("price ticker attributes symbols")
METADATA = _words(
    "unit units source currency frequency multiplier scale decimals description comment note notes "
    "freq transform "
    "type title lastupdate lastupdated einheit quelle dimension dezimalstellen kommentar standvom "
    "unité unidad unidade fuente fonte 单位 単位"
)
UNITS = _words("pct percent percentage points bp bps cm mm kg f64 i64 str")
# The labels of the rows that sum up a table, by the statistic that they hold.
_SUMMARIES = {
    "sum": _words("sum summe gesamt insgesamt zwischensumme somme suma soma итого 合计 合計 합계"),
    "mean": _words("mean average avg mittelwert durchschnitt moyenne promedio média"),
    "median": _words("median"),
    "min": _words("min minimum"),
    "max": _words("max maximum"),
    "std": _words("std sd stdev stddev stdeviation stddeviation standarddeviation"),
    "var": _words("var variance"),
    "count": _words("count n obs observations"),
    "other": _words("skew skewness kurt kurtosis stderr standarderror range sharpe sharperatio"),
}
_TOTAL = re.compile(r"\b(sub|grand)?total[es]?\b", re.IGNORECASE)

# Names for the closing price in market data, best first: adjusted, close, and last or plain price.
CLOSES = (
    _words(
        "adjclose adjustedclose adjcloseprice adjustedcloseprice adjclosing adjustedclosing "
        "adjclosingprice adjustedclosingprice closeadj closeadjusted adjusted cierreajustado "
        "fechamentoajustado clôtureajustée chiusuraaggiustata 調整後終値 終値調整値 수정종가"
    ),
    _words(
        "close closing closelast closinglast closeprice closingprice schluss schlusskurs cierre "
        "preciodecierre fechamento fecho clôture coursdeclôture fermeture chiusura slot slotkoers "
        "slutkurs stängningskurs zamknięcie kapanış penutupan đóngcửa закрытие ценазакрытия "
        "收盘 收盘价 收盤 收盤價 終値 종가 إغلاق الإغلاق बंद"
    ),
    _words(
        "last lastprice pxlast pxlastprice price zuletzt letzter último dernier laatste senaste "
        "ostatnio şimdi terakhir lầncuối kurs preis precio preço prix cours prezzo koers цена "
        "最新价 价格 價格 価格 현재가 اخرسعر"
    ),
)
# Names for the open, high and low.
RANGES = _words(
    "open high low opening eröffnung eröffnungskurs erster hoch tief apertura abertura máximo "
    "máxima mínimo mínima ouverture ouv plushaut plusbas haut bas massimo hoog laag otwarcie "
    "najwyższy najniższy açılış yüksek düşük открытие откр максимум макс минимум мин "
    "开盘 开盘价 開盤 開盤價 最高 最高价 最高價 最低 最低价 最低價 始値 高値 安値 시가 고가 저가"
)
# Names for the columns of market data that are not prices, such as volumes.
ACTIVITY = _words(
    "vol volume totalvolume tickvol volumeh turnover sharestraded marketcap mktcap mcap "
    "marketvalue marketcapitalization marketcapitalisation change changepct pctchange pctchg "
    "varpct volumen volumi umsatz stücke marktkapitalisierung capitalisation wolumen hacim объём "
    "成交量 成交额 成交金额 交易量 市值 总市值 涨跌幅 出来高 時価総額 거래량 시가총액"
)


def is_date_name(name: str) -> bool:
    """Whether a column's name means a date or time, as "Trade Date", "Year" and "Datum" do."""
    return bool(_DATE.fullmatch(name.strip("<>")))


def date_parts_named(name: str) -> list[str]:
    """The keys of `DATE_PARTS`, such as "month", that a column's name may mean."""
    folded = "" if re.match(r"\d|.[\W_]?\d", name) else fold(name)  # Not "3 Mo", nor "s1".
    return [part for part, (_, words) in DATE_PARTS.items() if folded in words]


def is_plain_date_name(name: str) -> bool:
    """Whether `name` means a date or a part of one and no more, unlike "Publication date"."""
    return fold(name) in OWN_DATES or fold(name) == "timeperiod" or bool(date_parts_named(name))


def may_name_times(name: str) -> bool:
    """Whether `name` could head a column of times, counting ambiguous names such as "t"."""
    perhaps = _PERHAPS_TIME.fullmatch(name.strip("<>").casefold())
    return bool(perhaps or is_date_name(name) or "month" in date_parts_named(name))


def names_part_of_day(name: str) -> bool:
    """Whether `name` means a subdivision of the day, such as an hour or a settlement period."""
    return bool(_PART_OF_DAY.fullmatch(name))


def statistic_named(label: str) -> str | None:
    """The summary statistic that a row's label names, such as "sum" for "Total", or None."""
    if _TOTAL.search(label):
        return "sum"
    name = fold(label)
    return next((statistic for statistic, names in _SUMMARIES.items() if name in names), None)


def is_close_name(name: str) -> bool:
    """Whether a column's name means a closing price, as "Adj Close", "Last" and "Price" do."""
    return any(fold(name) in closes for closes in CLOSES)


@functools.lru_cache(maxsize=256)
def month_number(word: str) -> int | None:
    """The month, from 1 to 12, whose name in any known language is or starts with `word`.

    The result is None if `word` has under three letters, or fits no month or several.
    """
    start = fold(word)
    found = [i for i, names in enumerate(_MONTHS, 1) if any(n.startswith(start) for n in names)]
    return found[0] if len(found) == 1 and len(start) > 2 else None


def is_identifier(name: str) -> bool:
    """Whether a column's name means an identifier, such as "Ticker", "ISIN" or "firm_id"."""
    return fold(name) in IDENTIFIERS or name.casefold().endswith(("_id", " id"))
