ALTER TABLE users ADD COLUMN nt_hash TEXT;
ALTER TABLE users ADD COLUMN password_hash TEXT;
ALTER TABLE users ADD COLUMN "groups" TEXT;

-- A VLAN may have a name.
ALTER TABLE users RENAME COLUMN vlan TO vlan_number;
ALTER TABLE users ADD COLUMN vlan TEXT;
UPDATE users SET vlan = CAST(vlan_number AS TEXT) WHERE vlan_number IS NOT NULL;
ALTER TABLE users DROP COLUMN vlan_number;

-- The attributes that name a session at its NAS, as they are in RADIUS.
ALTER TABLE sessions ADD COLUMN station BYTEA;

-- The Framed-IP-Address and the Calling-Station-Id of a record. SQL cannot read those from the earlier records, so a
-- search reads all records up to the one that `last-unindexed-record` names.
ALTER TABLE records ADD COLUMN address TEXT COLLATE "C";
ALTER TABLE records ADD COLUMN station TEXT COLLATE "C";
CREATE INDEX records_by_address ON records (address, id) WHERE address IS NOT NULL;
CREATE INDEX records_by_station ON records (station, id) WHERE station IS NOT NULL;
INSERT INTO facts SELECT 'last-unindexed-record', CAST(id AS TEXT) FROM records ORDER BY id DESC LIMIT 1;
