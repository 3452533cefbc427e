-- Builds, indexes, joins and changes two tables in memory.
CREATE TABLE customer (id INTEGER PRIMARY KEY, name TEXT, city TEXT);
CREATE TABLE purchase (customer INTEGER, item TEXT, cents INTEGER);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
INSERT INTO customer SELECT i, printf('name %x', i * 7919 % 100003), 'city ' || (i * i % 211) FROM n;
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200000)
INSERT INTO purchase SELECT 1 + i * 31 % 20000, printf('%.*c%d', i % 40, 'x', i % 997), i * 13 % 10000 FROM n;
CREATE INDEX by_customer ON purchase (customer, item);
SELECT city, count(*), sum(cents), length(group_concat(DISTINCT item))
FROM customer JOIN purchase ON id = customer GROUP BY city ORDER BY 3 DESC, 1 LIMIT 5;
UPDATE purchase SET item = upper(item) || replace(item, 'x', 'yy') WHERE cents % 3 = 0;
DELETE FROM purchase WHERE cents % 7 = 0;
SELECT count(DISTINCT item), sum(length(json_object('item', item, 'cents', cents))) FROM purchase;
