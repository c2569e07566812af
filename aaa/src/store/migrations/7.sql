-- The rules have semicolons between them.
ALTER TABLE users ADD COLUMN filter_rules TEXT;

-- A subscriber without a card has an empty `k` and `opc`.
ALTER TABLE subscribers ADD COLUMN profile TEXT;
ALTER TABLE subscribers ADD COLUMN static_address TEXT;
-- The PDN gateway of each APN in use, as words of the form APN=GATEWAY.
ALTER TABLE subscribers ADD COLUMN gateways TEXT;

-- The public identities that the S-CSCF has been given, and those that an RTR must name, with spaces between them.
ALTER TABLE subscribers ADD COLUMN ims_identities TEXT;
ALTER TABLE notices ADD COLUMN identities TEXT;

-- The realm of each private identity. The `rtrim` leaves what stands up to the last @.
INSERT INTO facts
SELECT DISTINCT 'ims-realm ' || lower(substr(impi, length(rtrim(impi, replace(impi, '@', ''))) + 1)), ''
FROM subscribers WHERE impi LIKE '%@%';
