ALTER TABLE subscribers ADD COLUMN iccid TEXT;

-- The `session_id` of a sub-session is its Session-Id, a space and its number. Its `parent` is that Session-Id. The
-- `parent` of any other is empty.
ALTER TABLE reservations ADD COLUMN parent TEXT COLLATE "C";
CREATE INDEX reservations_by_parent ON reservations (parent) WHERE parent <> '';
