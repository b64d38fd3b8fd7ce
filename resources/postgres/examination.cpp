#include "resources/postgres/examination.hpp"

namespace troth::postgres {
namespace {

const char* const facts = R"(
  SELECT current_setting('server_version'), current_user,
         current_setting('max_prepared_transactions'), current_setting('max_connections'),
         current_setting('fsync'), current_setting('synchronous_commit'), current_setting('default_transaction_read_only'),
         (SELECT string_agg(name, ', ')
          FROM unnest('{pg_xact_status,pg_terminate_backend,pg_blocking_pids,pg_lock_status,pg_prepared_xact,pg_logical_emit_message}'::text[]) AS name
          WHERE EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = name AND NOT has_function_privilege(oid, 'EXECUTE'))))";

const char* const other_owners = R"(
  SELECT string_agg(DISTINCT owner, ', ') FROM pg_catalog.pg_prepared_xacts
  WHERE database = current_database() AND gid LIKE 'troth%' AND NOT pg_has_role(owner, 'MEMBER'))";

}  // namespace

Task<std::vector<Check>> examine(Server& server) {
  Statement question{facts};
  const Reply reply = co_await server.ask(std::move(question));
  const std::string user = quote(reply.text(1));
  const std::string pool = std::to_string(server.options().pool);
  std::vector<Check> checks{
      {Check::Level::ok, server.address() + " answers, and is PostgreSQL " + reply.text(0)}};
  const auto check = [&](bool holds, std::string finding, std::string fix) {
    checks.push_back(
        {holds ? Check::Level::ok : Check::Level::problem, std::move(finding), holds ? "" : std::move(fix)});
  };

  check(std::stoul(reply.text(2)) >= server.options().pool,
        "max_prepared_transactions is " + reply.text(2) + ", for a pool of " + pool, server.slots_hint());
  check(std::stoul(reply.text(3)) >= server.options().pool + own_connections,
        "max_connections is " + reply.text(3) + ", for " + pool + " and " + std::to_string(own_connections) +
            " for recovery",
        "raise max_connections, or lower pool");
  check(reply.text(4) == "on", "fsync is " + reply.text(4),
        "set fsync = on, or a power loss can undo a prepare or a commit");
  check(reply.text(5) != "off", "synchronous_commit is " + reply.text(5),
        "set synchronous_commit = on, or a crash can undo a one-phase commit");
  if (reply.text(6) == "on")
    check(false, "default_transaction_read_only is on", "turn it off for role " + user);
  if (!reply.text(7).empty()) {
    check(false, "role " + user + " may not call " + reply.text(7), "grant it EXECUTE on those functions");
    co_return checks;
  }
  Statement second_question{other_owners};
  const std::string owners = (co_await server.ask(std::move(second_question))).text();
  check(owners.empty(),
        "role " + user +
            (owners.empty() ? " has the privileges that Troth needs"
                            : " cannot finish the branches of " + owners),
        "connect as the application's role, or grant that role to this one");
  co_return checks;
}

}  // namespace troth::postgres
