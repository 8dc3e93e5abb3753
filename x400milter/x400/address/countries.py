"""The numeric countries of O/R addresses, which are X.121's data country codes and not ISO's numbers."""

# From each number on, the two letters of ISO 3166 for consecutive codes. "--" is a code without a country.
_RUNS = {
    202: "GR -- NL NL BE -- FR FR FR FR MC AD ES ES HU -- BA HR YU -- IT IT IT VA RO -- CH CH CZ SK AT AT",
    234: "GB GB GB GB DK DK SE -- NO NO FI -- LT LV EE -- RU RU -- -- -- UA -- BY -- MD PL PL DE DE DE DE",
    266: "GI -- PT PT LU -- IE -- IS -- AL -- MT -- CY -- GE AM BG -- TR -- FO -- GL -- SM SI MK LI",
    302: "CA CA -- -- -- -- PM -- US US US US US US US",
    330: "PR -- VI -- MX MX -- -- JM -- GP -- BB -- AG -- KY -- VG -- BM -- GD -- MS -- KN -- LC -- VC",
    362: "AN AW BS AI DM -- CU -- DO -- HT -- TT -- TC",
    400: "AZ KZ -- -- IN -- -- -- -- -- PK PK AF LK MM LB JO SY IQ KW SA YE OM -- AE IL BH QA MN NP AE AE",
    432: "IR -- UZ -- TJ KG TM -- JP JP JP JP",
    450: "KR -- VN HK HK MO KH LA -- -- CN -- -- -- -- -- TW KP -- -- BD -- MV",
    480: "KR KR",
    502: "MY -- -- AU -- -- -- -- ID -- -- -- -- PH -- -- -- -- TH -- -- -- -- SG -- -- BN -- NZ",
    534: "MP GU NR PG -- TO SB VU FJ WF AS KI NC PF CK WS FM",
    602: "EG DZ MA TN LY GM SN MR ML GN CI BF NE TG BJ MU LR SL GH NG TD CF CM CV ST GQ GA CG CD AO GW SC",
    634: "SD RW ET SO DJ KE TZ UG BI MZ -- ZM MG RE ZW NA MW LS BW SZ KM ZA -- -- ER",
    702: "BZ -- GT -- SV -- HN -- NI -- CR -- PA -- PE -- -- -- -- -- AR -- BR BR",
    730: "CL -- CO -- VE -- BO -- GY -- EC -- GF -- PY -- SR -- UY",
}

LETTERS_OF_NUMBER = {
    str(number): letters
    for first, run in _RUNS.items()
    for number, letters in enumerate(run.split(), first)
    if letters != "--"
}
