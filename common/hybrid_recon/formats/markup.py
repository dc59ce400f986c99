"""XML from files that cannot be trusted."""

from xml.etree import ElementTree

from hybrid_recon.errors import InputError


def parse_xml(xml: bytes | str, what: str = "XML") -> ElementTree.Element:
    text = xml if isinstance(xml, bytes) else xml.encode()
    if b"<!ENTITY" in text.replace(b"\0", b""):
        raise InputError(f"its {what} declares entities, which are never expanded")
    try:
        return ElementTree.fromstring(text if text[:2] in (b"\xff\xfe", b"\xfe\xff") else text.strip(b"\0 \r\n\t"))
    except ElementTree.ParseError as error:
        raise InputError(f"its {what} is damaged: {error}") from error
