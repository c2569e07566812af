-- Whom the server authorized in a login through an access point. `name` is a digest of what its records may name the
-- login by. `login` is a Diameter message that holds the user, the realm and the Class AVPs. Times are in seconds.
CREATE TABLE radius_logins (name BYTEA PRIMARY KEY, login BYTEA NOT NULL, seen BIGINT NOT NULL);
CREATE INDEX radius_logins_by_age ON radius_logins (seen);

-- The accounting sessions of access points. Those with the same `name` have used the same Acct-Session-Id in turn.
CREATE TABLE radius_sessions (
    name TEXT NOT NULL,
    serial BIGINT NOT NULL,
    session_id TEXT NOT NULL,
    access_point BYTEA NOT NULL,
    login BYTEA NOT NULL,
    -- By the access point's clock, if its records have one.
    began BIGINT NOT NULL,
    ended BIGINT,
    -- The fingerprints of its Start and its Stop.
    start BIGINT,
    stop BIGINT,
    seen BIGINT NOT NULL,
    PRIMARY KEY (name, serial)
);
CREATE INDEX radius_sessions_by_age ON radius_sessions (seen);
CREATE INDEX radius_sessions_open ON radius_sessions (access_point) WHERE ended IS NULL;
