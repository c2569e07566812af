-- The fact `users` now counts the revisions of the users. These are the users that each of the latest revisions has
-- changed. A revision that has changed many has no rows here.
CREATE TABLE user_changes (revision BIGINT NOT NULL, name TEXT COLLATE "C" NOT NULL, PRIMARY KEY (revision, name));
DELETE FROM facts WHERE name = 'users';
INSERT INTO facts VALUES ('users', '1');

ALTER TABLE sessions ADD COLUMN policy BIGINT;
ALTER TABLE sessions ADD COLUMN is_external BIGINT;
