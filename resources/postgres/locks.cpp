#include "resources/postgres/locks.hpp"

#include <algorithm>
#include <array>

namespace troth::postgres {
namespace {

// pg_blocking_pids gives 0 for a prepared transaction. Its locks have no pid, and share a virtual id with
// the lock that it holds on its own transaction id.
const char* const blockers = R"(
  WITH locks AS MATERIALIZED (
    SELECT pid, granted, mode, virtualtransaction, transactionid,
           (locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid)::text AS tag
    FROM pg_catalog.pg_locks)
  SELECT (SELECT system_identifier FROM pg_catalog.pg_control_system()), waiter.pid, waiter.application_name,
         blocker, holder.application_name, prepared.gid, wanted.mode, held.mode
  FROM pg_catalog.pg_stat_activity AS waiter
  JOIN locks AS wanted ON wanted.pid = waiter.pid AND NOT wanted.granted
  CROSS JOIN unnest(pg_catalog.pg_blocking_pids(waiter.pid)) AS blocker
  LEFT JOIN pg_catalog.pg_stat_activity AS holder ON holder.pid = blocker
  LEFT JOIN locks AS held ON blocker = 0 AND held.pid IS NULL AND held.tag = wanted.tag
  LEFT JOIN locks AS own ON own.pid IS NULL AND own.virtualtransaction = held.virtualtransaction
  LEFT JOIN pg_catalog.pg_prepared_xacts AS prepared ON prepared.transaction = own.transactionid
  WHERE waiter.datname = pg_catalog.current_database() AND (blocker <> 0 OR prepared.gid IS NOT NULL)
    AND EXISTS (SELECT FROM pg_catalog.pg_locks WHERE NOT granted))";

// Inlined into a coroutine, this draws a false warning from g++ 12.
[[gnu::noinline]] Task<Reply> ask_for_blockers(Server& server) { return server.ask(Statement{blockers}); }

bool conflict(std::string_view one, std::string_view other) {
  static constexpr std::array<std::string_view, 8> modes{
      "AccessShareLock", "RowShareLock",          "RowExclusiveLock", "ShareUpdateExclusiveLock",
      "ShareLock",       "ShareRowExclusiveLock", "ExclusiveLock",    "AccessExclusiveLock"};
  static constexpr std::array<std::string_view, 8> conflicts{".......x", "......xx", "....xxxx", "...xxxxx",
                                                             "..xx.xxx", "..xxxxxx", ".xxxxxxx", "xxxxxxxx"};
  const auto row = static_cast<std::size_t>(std::ranges::find(modes, one) - modes.begin());
  const auto column = static_cast<std::size_t>(std::ranges::find(modes, other) - modes.begin());
  return row < modes.size() && column < modes.size() && conflicts[row][column] == 'x';
}

std::string session_name(const std::string& cluster, const std::string& process) {
  return cluster + "/pid " + process;
}

/// Behind a pooler, a branch's session has a label such as "#shop-1042 troth:7f3a91c25be0d846".
std::string party_of(const std::string& cluster, const std::string& process, const std::string& label) {
  const std::size_t dash = label.find('-');
  const std::size_t tag = label.find(" troth:");
  if (!label.starts_with('#') || tag == std::string::npos || dash > tag)
    return session_name(cluster, process);
  return label.substr(1, dash) + label.substr(label.rfind(':') + 1) + label.substr(dash, tag - dash);
}

}  // namespace

std::string session_name(const Identity& identity, int process) {
  return session_name(identity.server.substr(0, identity.server.find('/')), std::to_string(process));
}

Task<std::vector<LockWait>> lock_waits(Server& server) {
  Task<Reply> answer = ask_for_blockers(server);
  const Reply reply = co_await std::move(answer);
  std::vector<LockWait> waits;
  for (int row = 0; row < reply.rows(); ++row) {
    const std::string cluster = reply.text(0, row);
    const std::string waiter = party_of(cluster, reply.text(1, row), reply.text(2, row));
    if (reply.text(3, row) != "0") {
      waits.push_back({waiter, party_of(cluster, reply.text(3, row), reply.text(4, row)), false, cluster});
    } else if (conflict(reply.text(6, row), reply.text(7, row))) {
      waits.push_back({waiter, reply.text(5, row), true, cluster});
    }
  }
  co_return waits;
}

}  // namespace troth::postgres
