"""A hypnogram as XML: Compumedics Profusion's, or that of the National Sleep Research Resource."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from rtspindle.errors import UserError
from rtspindle.files.clock import Moment, parse_moment
from rtspindle.files.scoring.stages import LONGEST_S, Reading, Scored, by_epoch, stage_key
from rtspindle.text import number

_CODES = {"0": "W", "1": "S1", "2": "S2", "3": "S3", "4": "S4", "5": "REM", "6": "MT", "9": "?"}


def read_xml(path: Path, text: str) -> Reading:
    try:
        body = re.sub(r"^<\?xml[^>]*>", "", text.lstrip())  # it has been decoded already
        root = ElementTree.fromstring(body, forbid_dtd=True)
    except DefusedXmlException:
        raise UserError(f"{path} is XML with a DTD or entities, which are never read.") from None
    except ParseError as error:
        raise UserError(f"{path} is damaged XML: {error}.") from None
    if codes := [(each.text or "").strip() for each in root.iterfind("SleepStages/SleepStage")]:
        epoch_s = _seconds(root, "EpochLength", path)
        return Reading(by_epoch([_CODES.get(code, code) for code in codes], epoch_s))
    stages, start = [], None
    for event in root.iterfind("ScoredEvents/ScoredEvent"):
        concept = event.findtext("EventConcept", "").partition("|")[0]
        if not start and (clock := " ".join(event.findtext("ClockTime", "").split())):
            start = _start(event, clock, path)
        if event.findtext("EventType", "").strip().startswith("Stages"):
            onset_s, duration_s = (_seconds(event, tag, path) for tag in ("Start", "Duration"))
            stages.append(Scored(onset_s, onset_s + duration_s, stage_key(concept)))
    if not stages:
        raise UserError(f"{path} is XML, but has no stages in the form of Compumedics or the NSRR.")
    return Reading(stages, start)


def _start(event: Element, clock: str, path: Path) -> Moment | None:
    """The NSRR gives a clock time to one event, which starts with the recording."""
    if number(event.findtext("Start") or "0") != 0:
        return None
    if not (moment := parse_moment(clock)):
        raise UserError(f'In the XML of {path}, the <ClockTime> "{clock[:40]}" is no time of day.')
    return moment


def _seconds(element: Element, tag: str, path: Path) -> float:
    text = element.findtext(tag, "")
    if (value := number(text)) is None or not 0 <= value < LONGEST_S:
        raise UserError(f'In the XML of {path}, a <{tag}> is "{text[:40]}", and not seconds.')
    return value
