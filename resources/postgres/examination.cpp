#include "resources/postgres/examination.hpp"

namespace troth::postgres {
namespace {

using sql::check;

const char* const vital_facts = R"(
  SELECT current_user, current_setting('max_prepared_transactions'), current_setting('fsync'),
         (SELECT string_agg(name, ', ')
          FROM unnest('{pg_xact_status,pg_terminate_backend,pg_blocking_pids,pg_lock_status,pg_prepared_xact,
                        pg_logical_emit_message,pg_advisory_xact_lock_shared,pg_advisory_unlock_all,set_config}'::name[]) AS name
          WHERE EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = name AND NOT has_function_privilege(oid, 'EXECUTE'))),
         (SELECT string_agg(tgname, ', ') FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc ON pg_proc.oid = tgfoid
          WHERE tgdeferrable AND NOT tgisinternal
            AND prosrc ~* '(set[[:space:]]+((local|session)[[:space:]]+)?|set_config[[:space:](]+'')(synchronous_commit|client_min_messages)'))";

const char* const facts = R"(
  SELECT current_setting('server_version'), current_user, current_setting('max_connections'),
         current_setting('synchronous_commit'), current_setting('default_transaction_read_only'),
         current_setting('full_page_writes'))";

const char* const other_owners = R"(
  SELECT string_agg(DISTINCT owner, ', ') FROM pg_catalog.pg_prepared_xacts
  WHERE database = current_database() AND gid LIKE 'troth%' AND NOT pg_has_role(owner, 'MEMBER'))";

/// Only a superuser may end a superuser's session.
const char* const other_logins = R"(
  SELECT string_agg(DISTINCT usename, ', ') FROM pg_catalog.pg_stat_activity JOIN pg_catalog.pg_roles AS theirs ON theirs.oid = usesysid
  WHERE datname = current_database() AND application_name ~ 'troth:[0-9a-f]{16}$' AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_roles AS mine WHERE mine.rolname IN (current_user, session_user) AND (mine.rolsuper OR
      NOT theirs.rolsuper AND (pg_has_role(mine.oid, usesysid, 'USAGE') OR pg_has_role(mine.oid, 'pg_signal_backend', 'USAGE')))))";

struct Vitals {
  Check slots;
  Check syncs;
  Check functions;
  Check triggers;
};

Task<Vitals> vitals_of(Server& server) {
  Statement question{vital_facts};
  const Reply reply = co_await server.ask(std::move(question));
  const std::size_t pool = server.options().pool;
  co_return Vitals{
      check(std::stoul(reply.text(1)) >= pool,
            "max_prepared_transactions is " + reply.text(1) + ", for a pool of " + std::to_string(pool),
            server.slots_hint()),
      check(reply.text(2) == "on", "fsync is " + reply.text(2),
            "set fsync = on, or a power loss can undo a prepare or a commit"),
      check(reply.text(3).empty(), "role " + quote(reply.text(0)) + " may not call " + reply.text(3),
            "grant it EXECUTE on those functions"),
      // They run inside the commit, after the last statement that Troth can send.
      check(reply.text(4).empty(),
            "these deferred triggers change synchronous_commit or client_min_messages: " + reply.text(4),
            "remove that from their functions, or a crash or a failover can undo a commit")};
}

Task<> examine_rights(Server& server, const std::string& role, std::vector<Check>& checks) {
  Statement branches{other_owners};
  const std::string owners = (co_await server.ask(std::move(branches))).text();
  checks.push_back(check(owners.empty(),
                         role + (owners.empty() ? " has the privileges that Troth needs"
                                                : " cannot finish the branches of " + owners),
                         "connect as the application's role, or grant that role to this one"));

  Statement sessions{other_logins};
  const std::string logins = (co_await server.ask(std::move(sessions))).text();
  if (logins.empty()) co_return;
  checks.push_back({Check::Level::note,
                    role + " cannot end the sessions of " + logins +
                        ". If one of those is this application's and freezes, its locks stay",
                    "log in as the same role everywhere, or grant pg_signal_backend to this one"});
}

}  // namespace

Task<std::vector<Check>> examine_vitals(Server& server) {
  Vitals vitals = co_await vitals_of(server);
  if (vitals.slots.finding.starts_with("max_prepared_transactions is 0,"))
    vitals.slots.finding = "prepared transactions are disabled on " + server.address();
  std::vector<Check> checks{vitals.slots, vitals.syncs, vitals.functions, vitals.triggers};
  co_return checks;
}

Task<std::vector<Check>> examine(Server& server) {
  if (server.is_meant_for_a_standby()) {
    Statement look{"SELECT pg_catalog.pg_is_in_recovery()"};
    const Reply standby = co_await server.ask(std::move(look), {.reach = Server::Reach::any_server});
    const Check serves{Check::Level::ok, server.address() + " is a standby, and serves read-only scopes"};
    if (standby.text() == "t") co_return std::vector<Check>(1, serves);
  }
  Statement question{facts};
  const Reply reply = co_await server.ask(std::move(question));
  const Vitals vitals = co_await vitals_of(server);
  const std::string role = "role " + quote(reply.text(1));
  const std::size_t needed = server.options().pool + sql::own_connections;

  std::vector<Check> checks;
  checks.push_back({Check::Level::ok, server.address() + " answers, and is PostgreSQL " + reply.text(0)});
  checks.push_back(vitals.slots);
  checks.push_back(check(std::stoul(reply.text(2)) >= needed,
                         "max_connections is " + reply.text(2) + ", for " +
                             std::to_string(server.options().pool) + " and " +
                             std::to_string(sql::own_connections) + " for recovery",
                         "raise max_connections, or lower pool"));
  checks.push_back(vitals.syncs);
  if (vitals.triggers.level == Check::Level::problem) checks.push_back(vitals.triggers);
  checks.push_back(
      check(reply.text(3) != "off", "synchronous_commit is " + reply.text(3),
            "set synchronous_commit = on. Troth does for its own commits, but a crash can undo those "
            "of a procedure, or of a connection that is lent with no transaction"));
  if (reply.text(4) == "on")
    checks.push_back(check(false, "default_transaction_read_only is on", "turn it off for " + role));
  if (reply.text(5) != "on") {
    checks.push_back({Check::Level::note, "full_page_writes is off, so a power loss can damage the data",
                      "turn it on, unless the file system never tears a page"});
  }
  if (server.is_pooled()) {
    checks.push_back(
        {Check::Level::note,
         "it is behind a pooler, of whose sessions each process may use " + std::to_string(needed),
         "make the pooler's pool that large for all processes together. In a smaller one, "
         "transactions may be rolled back to let a prepared branch end"});
  }
  if (vitals.functions.level == Check::Level::problem) {
    checks.push_back(vitals.functions);
  } else {
    co_await examine_rights(server, role, checks);
  }
  co_return checks;
}

}  // namespace troth::postgres
