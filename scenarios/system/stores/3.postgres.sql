--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: accounts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.accounts (
    name text NOT NULL COLLATE pg_catalog."C",
    "time" bigint,
    volume bigint,
    used_time bigint,
    used_volume bigint
);


--
-- Name: credit_answers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.credit_answers (
    session_id text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    origin text NOT NULL,
    answer bytea NOT NULL,
    "time" bigint NOT NULL,
    closed text COLLATE pg_catalog."C"
);


--
-- Name: facts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.facts (
    name text NOT NULL,
    value text NOT NULL
);


--
-- Name: handovers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.handovers (
    node text NOT NULL COLLATE pg_catalog."C",
    session_id text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: identities; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.identities (
    name text NOT NULL COLLATE pg_catalog."C",
    imsi text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: late_octets; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.late_octets (
    session_id text NOT NULL COLLATE pg_catalog."C",
    octets bigint NOT NULL,
    "time" bigint NOT NULL
);


--
-- Name: nodes; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.nodes (
    name text NOT NULL COLLATE pg_catalog."C",
    seen bigint NOT NULL
);


--
-- Name: notices; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.notices (
    id bigint NOT NULL,
    interface text NOT NULL,
    news text NOT NULL,
    imsi text NOT NULL,
    user_name text NOT NULL,
    host text NOT NULL,
    realm text NOT NULL,
    via text,
    due bigint NOT NULL,
    tries bigint NOT NULL
);


--
-- Name: outbox; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.outbox (
    id bigint NOT NULL,
    due bigint NOT NULL,
    tries bigint NOT NULL,
    way text NOT NULL,
    slot text,
    message bytea NOT NULL
);


--
-- Name: outbox_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: outbox_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.outbox_id_seq OWNED BY public.outbox.id;


--
-- Name: panalab_version; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.panalab_version (
    version bigint NOT NULL
);


--
-- Name: records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.records (
    id bigint NOT NULL,
    session_id text NOT NULL COLLATE pg_catalog."C",
    sub_session text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    user_name text COLLATE pg_catalog."C",
    "time" bigint NOT NULL,
    received bigint NOT NULL,
    origin text NOT NULL,
    via text NOT NULL,
    message bytea NOT NULL
);


--
-- Name: records_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.records_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: records_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.records_id_seq OWNED BY public.records.id;


--
-- Name: reservations; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.reservations (
    session_id text NOT NULL COLLATE pg_catalog."C",
    service text NOT NULL COLLATE pg_catalog."C",
    account text NOT NULL COLLATE pg_catalog."C",
    "time" bigint NOT NULL,
    volume bigint NOT NULL,
    expires bigint NOT NULL,
    origin text NOT NULL,
    realm text NOT NULL,
    via text NOT NULL,
    final bigint NOT NULL
);


--
-- Name: sessions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.sessions (
    id text NOT NULL COLLATE pg_catalog."C",
    node text NOT NULL COLLATE pg_catalog."C",
    user_name text NOT NULL COLLATE pg_catalog."C",
    application bigint NOT NULL,
    method bigint NOT NULL,
    nas text NOT NULL,
    realm text NOT NULL,
    via text NOT NULL,
    state_id bigint,
    since bigint NOT NULL,
    expires bigint,
    renewals bigint NOT NULL,
    visit bytea,
    credit bytea
);


--
-- Name: subscribers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.subscribers (
    imsi text NOT NULL COLLATE pg_catalog."C",
    k text NOT NULL,
    opc text NOT NULL,
    amf text NOT NULL,
    sqn bigint NOT NULL,
    msisdn text COLLATE pg_catalog."C",
    apn text,
    non_3gpp bigint NOT NULL,
    barred bigint NOT NULL,
    roaming bigint NOT NULL,
    session_timeout bigint,
    impi text,
    impu text,
    sip_password text,
    aaa_state text,
    aaa_host text,
    aaa_realm text,
    aaa_via text,
    ims_state text,
    ims_host text,
    ims_realm text,
    ims_via text,
    ims_server text,
    ims_user text
);


--
-- Name: users; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.users (
    name text NOT NULL COLLATE pg_catalog."C",
    methods text,
    password text,
    psk text,
    "inner" text,
    vlan bigint,
    filter text,
    barred bigint NOT NULL,
    notification text,
    authorization_lifetime bigint,
    session_timeout bigint,
    mobility_lifetime bigint,
    mobility_key text,
    home_address text,
    home_agent text
);


--
-- Name: outbox id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.outbox ALTER COLUMN id SET DEFAULT nextval('public.outbox_id_seq'::regclass);


--
-- Name: records id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.records ALTER COLUMN id SET DEFAULT nextval('public.records_id_seq'::regclass);


--
-- Data for Name: accounts; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.accounts VALUES ('whole@example.net', 20, NULL, NULL, NULL);
INSERT INTO public.accounts VALUES ('part@example.net', 20, NULL, NULL, NULL);


--
-- Data for Name: credit_answers; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.credit_answers VALUES ('tester;whole', 0, 'tester.example.org', '\x010000c44000011000000004000000010000000100000107400000147465737465723b77686f6c65000001024000000c000000040000010840000018686f6d652e6578616d706c652e6e657400000128400000136578616d706c652e6e6574000000010c4000000c000007d1000001a04000000c000000010000019f4000000c00000000000001a24000000c00000001000001af40000014000001a44000000c00000014000001c04000000c259e9d80000001ae40000014000001c14000000c00000000', 1798149715689, NULL);
INSERT INTO public.credit_answers VALUES ('tester;part 7', 0, 'tester.example.org', '\x010000c44000011000000004000000020000000200000107400000137465737465723b7061727400000001024000000c000000040000010840000018686f6d652e6578616d706c652e6e657400000128400000136578616d706c652e6e6574000000010c4000000c000007d1000001a04000000c000000010000019f4000000c00000000000001a24000000c00000001000001af40000014000001a44000000c00000014000001c04000000c259e9d80000001ae40000014000001c14000000c00000000', 1798149715692, NULL);


--
-- Data for Name: facts; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.facts VALUES ('alias-key', '95f72ad56a2fdccb7a52acad2ca88a6f');
INSERT INTO public.facts VALUES ('users', '3497690600369042328');


--
-- Data for Name: handovers; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: identities; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: late_octets; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: nodes; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: notices; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: outbox; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: panalab_version; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.panalab_version VALUES (3);


--
-- Data for Name: records; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.records VALUES (1, 'edge.example.org;1798149715;2;2c42b966', '', 0, 'dinah@example.net', 1798149715000, 1798149715676, 'edge.example.org', 'edge.example.org', '\x0100011cc000010f00000003a7b6bb0c6537793f000001074000002e656467652e6578616d706c652e6f72673b313739383134393731353b323b32633432623936360000000001034000000c000000030000010840000018656467652e6578616d706c652e6f726700000128400000136578616d706c652e6f7267000000011b400000136578616d706c652e6e657400000000014000001964696e6168406578616d706c652e6e6574000000000001e04000000c00000002000001e54000000c00000000000000374000000ceed814d30000001f400000113132372e302e302e31000000000000194000003673657373696f6e3a656467652e6578616d706c652e6f72673b313739383134393731353b323b32633432623936360000');
INSERT INTO public.records VALUES (2, 'edge.example.org;1798149715;1;0660d324', '', 0, '001010000000009', 1798149715000, 1798149715682, 'edge.example.org', 'edge.example.org', '\x01000130c000010f00000003a7b6bb0f65377942000001074000002e656467652e6578616d706c652e6f72673b313739383134393731353b313b30363630643332340000000001034000000c000000030000010840000018656467652e6578616d706c652e6f726700000128400000136578616d706c652e6f7267000000011b4000002a776c616e2e6d6e633030312e6d63633030312e336770706e6574776f726b2e6f72670000000000014000001730303130313030303030303030303900000001e04000000c00000002000001e54000000c00000000000000374000000ceed814d30000001f400000113132372e302e302e31000000000000194000003673657373696f6e3a656467652e6578616d706c652e6f72673b313739383134393731353b313b30363630643332340000');
INSERT INTO public.records VALUES (3, 'edge.example.org;1798149715;2;2c42b966', '', 1, 'dinah@example.net', 1798149715000, 1798149715684, 'edge.example.org', 'edge.example.org', '\x01000134c000010f00000003a7b6bb1065377943000001074000002e656467652e6578616d706c652e6f72673b313739383134393731353b323b32633432623936360000000001034000000c000000030000010840000018656467652e6578616d706c652e6f726700000128400000136578616d706c652e6f7267000000011b400000136578616d706c652e6e657400000000014000001964696e6168406578616d706c652e6e6574000000000001e04000000c00000004000001e54000000c00000001000000374000000ceed814d30000001f400000113132372e302e302e31000000000000194000003673657373696f6e3a656467652e6578616d706c652e6f72673b313739383134393731353b323b326334326239363600000000002e4000000c00000000000001274000000c00000001');


--
-- Data for Name: reservations; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.reservations VALUES ('tester;whole', '', 'whole@example.net', 20, 0, 3060453715688, 'tester.example.org', 'example.org', 'tester.example.org', 1);
INSERT INTO public.reservations VALUES ('tester;part 7', '', 'part@example.net', 20, 0, 3060453715692, 'tester.example.org', 'example.org', 'tester.example.org', 1);


--
-- Data for Name: sessions; Type: TABLE DATA; Schema: public; Owner: -
--



--
-- Data for Name: subscribers; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.subscribers VALUES ('001010000000009', '11111111111111111111111111111111', '22222222222222222222222222222222', '8000', 33, '15550100', 'internet', 1, 0, 1, NULL, NULL, NULL, NULL, 'registered', 'home.example.net', 'example.net', NULL, NULL, NULL, NULL, NULL, NULL, NULL);


--
-- Data for Name: users; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.users VALUES ('dinah@example.net', 'md5', 'cheshire', NULL, NULL, NULL, NULL, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL);


--
-- Name: outbox_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.outbox_id_seq', 1, false);


--
-- Name: records_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.records_id_seq', 3, true);


--
-- Name: accounts accounts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.accounts
    ADD CONSTRAINT accounts_pkey PRIMARY KEY (name);


--
-- Name: credit_answers credit_answers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.credit_answers
    ADD CONSTRAINT credit_answers_pkey PRIMARY KEY (session_id, number);


--
-- Name: facts facts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.facts
    ADD CONSTRAINT facts_pkey PRIMARY KEY (name);


--
-- Name: handovers handovers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.handovers
    ADD CONSTRAINT handovers_pkey PRIMARY KEY (node, session_id);


--
-- Name: identities identities_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.identities
    ADD CONSTRAINT identities_pkey PRIMARY KEY (name);


--
-- Name: nodes nodes_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (name);


--
-- Name: notices notices_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.notices
    ADD CONSTRAINT notices_pkey PRIMARY KEY (id);


--
-- Name: outbox outbox_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);


--
-- Name: records records_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.records
    ADD CONSTRAINT records_pkey PRIMARY KEY (id);


--
-- Name: records records_session_id_sub_session_number_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.records
    ADD CONSTRAINT records_session_id_sub_session_number_key UNIQUE (session_id, sub_session, number);


--
-- Name: reservations reservations_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.reservations
    ADD CONSTRAINT reservations_pkey PRIMARY KEY (session_id, service);


--
-- Name: sessions sessions_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);


--
-- Name: subscribers subscribers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.subscribers
    ADD CONSTRAINT subscribers_pkey PRIMARY KEY (imsi);


--
-- Name: users users_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.users
    ADD CONSTRAINT users_pkey PRIMARY KEY (name);


--
-- Name: credit_answers_by_time; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX credit_answers_by_time ON public.credit_answers USING btree ("time");


--
-- Name: identities_by_imsi; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX identities_by_imsi ON public.identities USING btree (imsi);


--
-- Name: late_octets_by_session; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX late_octets_by_session ON public.late_octets USING btree (session_id);


--
-- Name: late_octets_by_time; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX late_octets_by_time ON public.late_octets USING btree ("time");


--
-- Name: notices_by_due; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX notices_by_due ON public.notices USING btree (due);


--
-- Name: outbox_by_due; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX outbox_by_due ON public.outbox USING btree (due, id);


--
-- Name: outbox_by_slot; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX outbox_by_slot ON public.outbox USING btree (slot) WHERE (slot IS NOT NULL);


--
-- Name: records_by_time; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX records_by_time ON public.records USING btree ("time");


--
-- Name: records_by_user; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX records_by_user ON public.records USING btree (user_name, id);


--
-- Name: reservations_by_account; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX reservations_by_account ON public.reservations USING btree (account);


--
-- Name: reservations_by_end; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX reservations_by_end ON public.reservations USING btree (expires);


--
-- Name: reservations_to_renew; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX reservations_to_renew ON public.reservations USING btree (final) WHERE (final = 2);


--
-- Name: sessions_by_node; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX sessions_by_node ON public.sessions USING btree (node);


--
-- Name: sessions_by_user; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX sessions_by_user ON public.sessions USING btree (user_name);


--
-- Name: subscribers_by_msisdn; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX subscribers_by_msisdn ON public.subscribers USING btree (msisdn) WHERE (msisdn IS NOT NULL);


--
-- PostgreSQL database dump complete
--


