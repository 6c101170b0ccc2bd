"""One cell as people write a number in it: with a currency, a percent sign, brackets for a minus or a dash for 0."""

from __future__ import annotations

import re

from pyddbp._io.table import tidy
from pyddbp._io.text import as_western

DASHES = frozenset("-\N{EN DASH}\N{EM DASH}")
_MISSING = frozenset(("", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "?", ".", "--", *DASHES))
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{RIGHT SINGLE QUOTATION MARK}", "---'")
_SIGNS |= {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # The full-width forms of East Asian keyboards.

#: ISO 4217, for countries that write a decimal point, and for the others. Any three capitals would take in 'CLM 250'.
_POINT_CODES = """AED AUD BBD BDT BMD BND BSD BWP BZD CAD CHF CNH CNY DOP EGP ETB FJD GBP GHS GIP GTQ GYD HKD HNL ILS
    INR JMD JPY KES KHR KRW KYD LKR MMK MOP MUR MWK MXN MYR NAD NGN NIO NPR NTD NZD PAB PEN PGK PHP PKR QAR RMB SAR SGD
    THB TTD TWD TZS UGX USD XCD ZMW"""
_OTHER_CODES = """ALL AMD AOA ARS AZN BAM BGN BHD BOB BRL BYN CDF CLP COP CRC CZK DKK DZD EUR GEL HRK HUF IDR IQD IRR
    ISK JOD KWD KZT LBP LYD MAD MDL MKD MNT MZN NOK OMR PLN PYG RON RSD RUB RWF SEK TND TRY UAH UYU UZS VES VND XAF XOF
    XPF ZAR"""
_CODES = frozenset(f"{_POINT_CODES} {_OTHER_CODES}".split())
_SYMBOL = r"[A-Z]{0,2}[$£¥฿\u20a0-\u20c0￡￥円元원]"
_ABBREVIATION = r"[kK]r\.?|Fr\.|Rs\.?|Rp\.?|RM|R|TL|Ft|lei|zł|Kč|руб\.?"  # noqa: RUF001
# Letters with a short number hard against them are a label, such as R100 or ALL1.
CURRENCY = rf"(?:{_SYMBOL}|(?:[A-Z]{{3}}|kr)(?!\d\d?$)|(?:{_ABBREVIATION})(?!\d+$))"
_WRITTEN_WITH_POINT = re.compile(r"(?!R\$)[A-Z]{0,2}[$£¥฿₹₩₪₦₱￡￥円元원]|R[Ms]\.?")

_DECORATED = re.compile(
    rf"(?P<sign>[-+(]?) *+(?P<before>{CURRENCY}?) *+(?P<inner>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?)(?P<exponent>(?:[eE][-+]?\d{1,4})?)"
    rf"(?P<early>\)?) *+(?P<after>{CURRENCY}?)(?P<percent>%?) ?(?P<close>[-)]?)"
)
_NO_CENTS = re.compile(r"(?<=\d)([.,])--?(?!\d)")  # 1.250,- is no negative number.
_NO_MONEY = re.compile(rf"({CURRENCY}) *+-|- *+({CURRENCY})")
# Excel's accounting formats leave a space for each decimal, and one for a closing bracket.
_PADDED_DASH = re.compile(r"\s*[-\u2013\u2014]\s{2,4}")
#: Longer text is no amount: the greatest float has 309 digits.
_LONGEST = 400


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_dash(cell: str) -> bool:
    return cell.strip() in DASHES


def is_accounting_zero(cell: str) -> bool:
    """Whether this is a dash as an accounting format with no currency shows 0. Any other may mean 'not known'."""
    return _PADDED_DASH.fullmatch(cell) is not None


def is_written_with_point(currency: str) -> bool:
    """Whether those who use the currency write a decimal point, so that a comma in an amount marks thousands."""
    return currency in _POINT_CODES.split() or _WRITTEN_WITH_POINT.fullmatch(currency) is not None


def is_currency(text: str) -> bool:
    """Whether what fits the pattern `CURRENCY` is one."""
    return text in _CODES or not (len(text) == 3 and text.isascii() and text.isalpha() and text.isupper())


def bare(cell: str) -> tuple[str, str]:
    """The cell's sign, digits and exponent, and apart from them its currency. Anything else gives '?'."""
    text = cell.strip()
    if len(text) > _LONGEST:
        return "?", ""
    if not text.isascii():
        text = tidy(as_western(text)).translate(_SIGNS)
    # Spreadsheets keep a number as text by writing '12 or ="12".
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    if "-" in text:
        if (zero := _NO_MONEY.fullmatch(text)) and is_currency(zero[1] or zero[2]):
            return "0", zero[1] or zero[2]
        text = _NO_CENTS.sub(r"\g<1>00", text)
    match = _DECORATED.fullmatch(text)
    if match is None:
        return "?", ""
    sign, before, inner, digits, exponent, early, after, percent, close = match.groups()
    signs = sign + inner + early + close
    if signs not in ("", "+", "-", "()") or not (is_currency(before) and is_currency(after)):
        return "?", ""
    if percent:
        exponent = f"e{int(exponent[1:] or 0) - 2}"
    return ("-" if signs in ("-", "()") else "") + digits + exponent, before or after
