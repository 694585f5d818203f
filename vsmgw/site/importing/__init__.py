"""Brings a site in line with the operator's spreadsheet, which has a row for each meter.

    columns   the headings and the words for media, in English and German
    damage    what a spreadsheet program does to ids, serial numbers and keys
    rows      reads each row by itself
    plan      holds the rows against each other and against the site, and finds what would change
    apply     makes those changes, and writes the bundles and letters

Nothing is written until every row has passed. All changes then count at once, when the registry
is published, and every file is on disk before that. An import that is killed earlier leaves only
files that nobody's registry names. The next one writes over them.

An import never removes anything: a meter without a row stays, and an empty cell leaves its
setting as it is.
"""
