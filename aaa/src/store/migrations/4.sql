ALTER TABLE subscribers ADD COLUMN iccid TEXT;

-- The `session_id` of a sub-session is its Session-Id, a space and its number. Its `parent` is that Session-Id. The
-- `parent` of any other is empty.
ALTER TABLE reservations ADD COLUMN parent TEXT COLLATE "C";
CREATE INDEX reservations_by_parent ON reservations (parent) WHERE parent <> '';

-- The peer that brought the request, a digest of the request, and the seconds that it debited or, if negative, refunded.
ALTER TABLE credit_answers ADD COLUMN via TEXT;
ALTER TABLE credit_answers ADD COLUMN digest BYTEA;
ALTER TABLE credit_answers ADD COLUMN paid_time BIGINT;

-- The servers that have fetched vectors while another serves the subscriber, with spaces between them.
ALTER TABLE subscribers ADD COLUMN aaa_candidates TEXT;
ALTER TABLE subscribers ADD COLUMN ims_candidates TEXT;
