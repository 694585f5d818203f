-- A meter's state is written with each reading that has no time, and soon passes the 2 kB at which
-- PostgreSQL would try to compress it, and then move it to a second table with an index. In its
-- row it is replaced within its page, for a sixth of the work, and leaves nothing to vacuum.

-- This waits for no reader or writer. It must outwait autovacuum, which gives way after a second.
SET LOCAL lock_timeout = '2s';
ALTER TABLE meter_states SET (toast_tuple_target = 8160);
SET LOCAL lock_timeout = '1s';
