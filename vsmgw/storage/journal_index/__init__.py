"""The journal's index by gateway and time. It is built after the ack, and `history` uses it.

Theory of operation

    floor                                  indexed                   tail
      |- segment -|- segment -|- segment -|------ open segment -----|--|

The log is cut into *segments*. For each gateway in a segment, a *span* names its rows and their
range of times. A span costs a row in a table, so a segment grows with the number of its gateways.

1. The *open segment* (segment.py) is in memory, and every process that has the journal open builds
   its own. A query first adds the rows that are new, so each row is read for this only once.
2. When it is full, the leader stores its spans, and a *summary*: the range of times of all its
   gateways but the *strays*, whose clocks are wrong or whose readings are late.
3. The *catalogue* (catalogue.py) has all summaries in memory. So a query asks only for the spans
   of the segments that may have its times, however many there are.
4. A search (search.py) decodes the rows that these spans name, once for all of its gateways.

The index only says where to look. Readings always come from the log, so what was erased or deleted
there is gone at once. index.py does these steps, on the tables (tables.py) of either store.

Release 0.1.0 reads and writes the same spans. A summary is stored as the span of a gateway without
a name, which that release never asks for. Segments that it has stored get their summaries later.
"""
