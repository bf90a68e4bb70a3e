-- The objects that more-cases.json refers to, besides those in schema.sql.
create view nested_scratch as select k from (select * from scratch_view) s;
create view nested_lock as with c as (select * from claimed_orders) select count(*) from c;
create view next_ticket as select nextval('tickets');
create view sessions as select pid from pg_stat_activity;
create view lucky_users as select *, random() as luck from active_users;
create materialized view scratch_copy as select * from scratch;

create function "Shout"() returns int language sql as 'select 1';
create function "trim"(int) returns int language sql as 'select 1';
create function shout() returns int language sql immutable as 'select 1';
create function mixed(int) returns int language sql immutable as 'select 1';
create function mixed(text) returns int language sql as 'select 1';
create function split() returns int language sql stable as 'select 1';
create function billing.split() returns int language sql as 'select 1';
create function billing.timeofday() returns int language sql as 'select 1';

create function tally(int, int) returns int language sql as 'select $1 + $2';
create operator <+> (leftarg = int, rightarg = int, function = tally);
create aggregate total(int) (sfunc = tally, stype = int);

create table events (day int) partition by list (day);
create unlogged table events_today partition of events for values in (1);
create table archive (day int) partition by list (day);
create table archive_old partition of archive default;

create table guarded (id int);
alter table guarded enable row level security;
create policy locks on guarded using (try_job_lock());

create function ticket_or(a bigint default nextval('tickets')) returns bigint language sql immutable as 'select a';
create function one_or(a int default 1) returns int language sql immutable as 'select a';
create function quiet_lock() returns boolean language plpgsql stable as 'begin return PG_TRY_ADVISORY_XACT_LOCK(3); end';
create view quiet_lock_view as select quiet_lock();
