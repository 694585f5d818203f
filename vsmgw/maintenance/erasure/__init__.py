"""Erases a household's data before a time, and keeps it from returning.

Theory of operation

The command does the work itself, on the stores, whether the services run or not (`erasing`):

1. It enters the erasure in the *ledger*, a file in the site's folder (`ledger`), and then in the
   registry. From there on, hosts store no reading from before the time and forward none, issue no
   result for it, and the concentrator refuses any. Old swaps lose their values (`swap_values`).
2. It erases from every journal, and then from the concentrator's store. `vsmgw.storage.erasure`
   has that part. It repeats this until nothing is left, since work may have been under way.
3. It has the deleted bytes leave the files.
4. It leaves a marker in the journal, and signs the record at the concentrator as finished.

Each step can be repeated, so running the command again finishes one that was cut off.

The ledger is what outlasts a restore of the stores, and a release that drops the registry's keys.
`review` holds the registry, the markers and the records against it. Where one of them lacks an
erasure, that erasure is *open*: `status`, `check` and `verify` say so, and `restore` and `up` carry
it out again.
"""
