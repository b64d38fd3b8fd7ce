#include "resources/postgres/sessions.hpp"

#include "resources/postgres/marks.hpp"

namespace troth::postgres::sessions {
namespace {

std::string labelled() {
  return " FROM pg_catalog.pg_stat_activity"
         " WHERE datname = pg_catalog.current_database() AND application_name ~ 'troth:[0-9a-f]{16}$'";
}

}  // namespace

Task<std::vector<std::pair<RunId, sql::Session>>> of(Server& server, std::vector<RunId> runs) {
  std::string wanted;
  for (const RunId run : runs) wanted += (wanted.empty() ? "" : ",") + to_string(run);
  Statement list{
      "SELECT run, pid FROM (SELECT right(application_name, 16) AS run, pid" + labelled() +
          " UNION SELECT lpad(to_hex(classid::bigint), 8, '0') || lpad(to_hex(objid::bigint), 8, '0'), pid"
          " FROM pg_catalog.pg_locks JOIN pg_catalog.pg_database ON database = oid"
          " WHERE locktype = 'advisory' AND objsubid = 1 AND pid IS NOT NULL"
          " AND datname = pg_catalog.current_database()) AS marked WHERE run = ANY ($1::text[])",
      "{" + wanted + "}"};
  const Reply reply = co_await server.ask(std::move(list));
  std::vector<std::pair<RunId, sql::Session>> sessions;
  for (int row = 0; row < reply.rows(); ++row) {
    const RunId run = parse_run_id(reply.text(0, row)).value();
    const std::string process = reply.text(1, row);
    sessions.emplace_back(
        run, sql::Session{"pid = " + process + " AND (application_name LIKE '%" + sql::tag_of(run) + "' OR " +
                              holds_mark(static_cast<std::uint64_t>(run)) + ")",
                          "session " + process});
  }
  co_return sessions;
}

Task<> list_connected(Server& server, Scan& scan) {
  // A backend that is busy has not looked whether its client is still there.
  Statement list{
      "SELECT right(application_name, 16), bool_and(coalesce(state = 'idle' AND state_change < "
      "pg_catalog.clock_timestamp() - interval '10 seconds', false))" +
      labelled() + " AND coalesce(state LIKE 'idle%' OR state = 'disabled', true) GROUP BY 1"};
  const Reply reply = co_await server.ask(std::move(list));
  for (int row = 0; row < reply.rows(); ++row) {
    // A pooler's idle session keeps the name of its last client.
    const bool is_faint = server.is_pooled() && reply.text(1, row) == "t";
    (is_faint ? scan.faint_runs : scan.connected_runs).push_back(parse_run_id(reply.text(0, row)).value());
  }
}

Task<sql::Fate> end(Server& server, sql::Session session) {
  const Statement request{
      "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity WHERE " + session.key};
  // A session belongs to the role that logged in. That may default to another, which has other rights.
  const auto reach = session.is_on_a_standby ? Server::Reach::any_server : Server::Reach::primary;
  Reply reply = co_await server.ask(request, {no_privilege, Server::Role::login, reach});
  if (!reply.ok()) reply = co_await server.ask(request, {no_privilege, Server::Role::usual, reach});
  if (reply.ok()) co_return reply.rows() > 0 ? sql::Fate::ending : sql::Fate::gone;

  // A role that may not call the function is refused even if there is no such session.
  Statement look{"SELECT FROM pg_catalog.pg_stat_activity WHERE " + session.key};
  reply = co_await server.ask(std::move(look), {.reach = reach});
  co_return reply.rows() > 0 ? sql::Fate::out_of_reach : sql::Fate::gone;
}

std::string presence_label(const std::string& resource, RunId run) {
  return "alive " + sql::presence_name(resource) + " " + sql::tag_of(run);
}

/// Behind a pooler there is no presence, but a run that is busy shows one transaction after another.
Task<sql::Signs> signs_of(Server& server, RunId run) {
  const bool is_a_standby = co_await server.is_standby_with_no_branch();
  if (is_a_standby) co_return sql::Signs{.may_be_hidden = true};
  const std::string label = presence_label(server.name(), run);
  Statement list{"SELECT concat(pid, ' ', " + microseconds_of("coalesce(xact_start, backend_start)") +
                     "), application_name = $1, pid" + labelled() +
                     " AND (application_name = $1 OR application_name LIKE $2)",
                 label, "#% " + sql::tag_of(run)};
  const Reply reply = co_await server.ask(std::move(list), {.role = Server::Role::login});
  sql::Signs signs{.may_be_hidden = server.is_pooled()};
  for (int row = 0; row < reply.rows(); ++row) {
    signs.names.push_back(reply.text(0, row));
    const std::string process = reply.text(2, row);
    if (reply.text(1, row) == "t")
      signs.presence = {"pid = " + process + " AND application_name = '" + label + "'", "session " + process};
  }
  co_return signs;
}

}  // namespace troth::postgres::sessions
