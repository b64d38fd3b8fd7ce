INSERT INTO troth_outbox (box, xid, id, topic, order_key, body, sent_at, due, attempts, last_error) VALUES
  ('sample/out', 'troth1:sample-0000000000000001-1:out', 'troth1:sample-0000000000000001-1:out:1', 'topic', 'key', 'due', 1, 0, 0, NULL),
  ('sample/out', 'troth1:sample-0000000000000001-2:out', 'troth1:sample-0000000000000001-2:out:2', 'topic', NULL, 'parked', 1, -1, 10, 'no route'),
  ('sample/out', 'troth1:sample-0000000000000001-3:out', 'troth1:sample-0000000000000001-3:out:3', 'topic', NULL, 'held', 1, 0, 0, NULL);
INSERT INTO troth_outbox_holds VALUES ('troth1:sample-0000000000000001-3:out', 'sample/out', 1);
INSERT INTO troth_marks VALUES
  ('barrier/pay', 'reserved', 0, NULL, 1),
  ('barrier/pay', 'confirmed', 2, 32503680000000, 1),
  ('barrier/pay', 'cancelled', 3, 32503680000000, 1),
  ('inbox/shipping', 'seen', 1, 32503680000000, 1);
