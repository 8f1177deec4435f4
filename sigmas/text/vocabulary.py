"""The words that stand beside pasted numbers, and say what those are."""

from __future__ import annotations

import re

SETTING = re.compile(
    r"(?:^|[\W_])(?:(?<!\d[- ])steps?|shift|cfg|scale|guidance|denoise|strength|seed|mu|"
    r"rho|eta|order|nfe|size|shape|width|height|resolution|frames|boundary|version)\W*$",
    re.I,
)
# A spreadsheet's last rows.
SUMMARY = re.compile(r"(?:sub|grand )?total|sum|mean|average|avg|median|count|std", re.I)
# In place of a step's number.
PLACE = re.compile(r"(?:start|first|begin|init|initial|end|last|final|finish|stop)(?: step)?", re.I)
# In brackets, only words: a value may stand in brackets too.
UNIT = re.compile(
    r"[-–—/]+|[\[(](?:[-–—]|[^\W\d][^\d\])]*)[\])]|σ|sigmas?|units?|(?:unit|dimension)less|"
    r"no units?|a\.? ?u\.?|float\d*|double|real|number|value",
    re.I,
)
