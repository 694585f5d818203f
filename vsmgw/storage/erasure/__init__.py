"""Takes data out of the journals and the concentrator's store, beside the running services.

Theory of operation

The rules are the same in both stores, and so is nearly all of the SQL. `tables` names the little
that differs. Every write is a short transaction that can be repeated, so that work which is cut
off is finished by doing it again.

- `journal` erases from a journal, and `meter_states` from what a host remembers of a meter.
- `archive` erases from the concentrator's store, and explains how the rest stays provable.
- `retention` deletes the concentrator's old readings.
- `whole_gateways` deletes the gateways of a load test.
- `records` are the signed accounts that erasure and retention leave.

`vsmgw.maintenance.erasure` puts these together, and says how erased data is kept from returning.
"""
