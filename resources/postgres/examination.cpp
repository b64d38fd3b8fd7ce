#include "resources/postgres/examination.hpp"

#include "resources/postgres/membership.hpp"

namespace troth::postgres {
namespace {

using sql::check;

const char* const meddling_triggers = R"(
  SELECT string_agg(tgname, ', ') FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc ON pg_proc.oid = tgfoid
  WHERE tgdeferrable AND NOT tgisinternal
    AND prosrc ~* '(set[[:space:]]+((local|session)[[:space:]]+)?|set_config[[:space:](]+'')(synchronous_commit|client_min_messages)')";

const char* const facts = R"(
  SELECT current_setting('server_version'), current_user, current_setting('max_connections'),
         current_setting('synchronous_commit'), current_setting('default_transaction_read_only'),
         current_setting('full_page_writes'))";

std::string other_owners() {
  return "SELECT string_agg(DISTINCT coalesce(owner, 'a role that was dropped'), ', '), " + fix_for_owners() +
         " FROM pg_catalog.pg_prepared_xacts WHERE database = current_database() AND gid LIKE 'troth%' AND "
         "NOT " +
         may_finish();
}

/// Only a superuser may end a superuser's session.
const char* const other_logins = R"(
  SELECT string_agg(DISTINCT usename, ', '), quote_ident(session_user), bool_or(theirs.rolsuper)
  FROM pg_catalog.pg_stat_activity JOIN pg_catalog.pg_roles AS theirs ON theirs.oid = usesysid
  WHERE datname = current_database() AND application_name ~ 'troth:[0-9a-f]{16}$' AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_roles AS mine WHERE mine.rolname IN (current_user, session_user) AND (mine.rolsuper OR
      NOT theirs.rolsuper AND (pg_has_role(mine.oid, usesysid, 'USAGE') OR pg_has_role(mine.rolname, 'pg_signal_backend', 'USAGE')))))";

struct Vitals {
  Check slots;
  Check syncs;
  Check triggers;
  Rights rights;
};

Task<Vitals> vitals_of(Server& server) {
  Statement question{"SELECT current_setting('max_prepared_transactions'), current_setting('fsync'), " +
                     Rights::columns()};
  const Reply reply = co_await server.ask(std::move(question));
  Statement search{meddling_triggers};
  const Reply triggers = co_await server.ask(std::move(search), {no_privilege});
  const std::size_t pool = server.options().pool;
  co_return Vitals{
      check(std::stoul(reply.text(0)) >= pool,
            "max_prepared_transactions is " + reply.text(0) + ", for a pool of " + std::to_string(pool),
            server.slots_hint()),
      check(reply.text(1) == "on", "fsync is " + reply.text(1),
            "set fsync = on, or a power loss can undo a prepare or a commit"),
      // They run inside the commit, after the last statement that Troth can send.
      check(triggers.text().empty(),
            "these deferred triggers change synchronous_commit or client_min_messages: " + triggers.text(),
            "remove that from their functions, or a crash or a failover can undo a commit"),
      Rights{reply, 2}};
}

Task<> examine_roles(Server& server, const std::string& role, std::vector<Check>& checks) {
  Statement branches{other_owners()};
  const Reply owners = co_await server.ask(std::move(branches), {no_privilege});
  if (!owners.ok()) co_return;  // One of the notes says why.
  checks.push_back(check(owners.text().empty(),
                         role + (owners.text().empty() ? " has the privileges that Troth needs"
                                                       : " cannot finish the branches of " + owners.text()),
                         owners.text(1)));

  Statement sessions{other_logins};
  const Reply logins = co_await server.ask(std::move(sessions), {no_privilege});
  if (logins.text().empty()) co_return;
  checks.push_back({Check::Level::note,
                    role + " cannot end the sessions of " + logins.text() +
                        ". If one of those is this application's and freezes, its locks stay",
                    logins.text(2) == "t"
                        ? "log in as the same role everywhere. Only a superuser may end a superuser's session"
                        : "log in as the same role everywhere, or run: GRANT pg_signal_backend TO " +
                              logins.text(1) + ";"});
}

}  // namespace

Task<std::vector<Check>> examine_vitals(Server& server) {
  Vitals vitals = co_await vitals_of(server);
  if (vitals.slots.finding.starts_with("max_prepared_transactions is 0,"))
    vitals.slots.finding = "prepared transactions are disabled on " + server.address();
  std::vector<Check> checks{vitals.slots, vitals.syncs, vitals.triggers};
  if (const std::optional<Check> obstacle = vitals.rights.obstacle()) checks.push_back(*obstacle);
  co_return checks;
}

Task<std::vector<Check>> examine(Server& server) {
  const Transport transport = co_await server.transport();
  const std::optional<Check> exposure = transport.note();
  std::vector<Check> checks;
  if (server.is_meant_for_a_standby()) {
    Statement look{"SELECT pg_catalog.pg_is_in_recovery()"};
    const Reply standby = co_await server.ask(std::move(look), {.reach = Server::Reach::any_server});
    if (standby.text() == "t") {
      checks.push_back({Check::Level::ok, server.address() + " is a standby, and serves read-only scopes"});
      if (exposure) checks.push_back(*exposure);
      co_return checks;
    }
  }
  Statement question{facts};
  const Reply reply = co_await server.ask(std::move(question));
  const Vitals vitals = co_await vitals_of(server);
  const std::string role = "role " + quote(reply.text(1));
  const std::size_t needed = server.options().pool + sql::own_connections;

  checks.push_back({Check::Level::ok, server.address() + " answers, and is PostgreSQL " + reply.text(0)});
  if (exposure) checks.push_back(*exposure);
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
  if (const std::optional<Check> obstacle = vitals.rights.obstacle()) {
    checks.push_back(*obstacle);
  } else {
    co_await examine_roles(server, role, checks);
  }
  std::ranges::move(vitals.rights.notes(), std::back_inserter(checks));
  co_return checks;
}

}  // namespace troth::postgres
