-- The concentrator's store.
SELECT 1;
