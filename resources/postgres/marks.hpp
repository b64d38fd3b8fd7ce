#pragma once

// How a session shows whose it is.
//
// Its application_name ends in the tag of its run. The user's SQL can change that, so a transaction also
// takes a shared advisory lock, whose key is the run. Behind a pooler it takes one for its connection as
// well.

#include "resources/sql/conventions.hpp"

#include <cstdint>
#include <string>

namespace troth::postgres {

/// An SQL expression that takes the lock, until the transaction ends.
inline std::string taking_mark(std::uint64_t key) {
  return sql::joined({"pg_catalog.pg_advisory_xact_lock_shared('",
                      std::to_string(static_cast<std::int64_t>(key)), "'::bigint)"});
}

/// A condition on a row of pg_stat_activity.
inline std::string holds_mark(std::uint64_t key) {
  return "pid IN (SELECT pid FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND objsubid = 1"
         " AND classid = '" +
         std::to_string(key >> 32U) + "' AND objid = '" + std::to_string(key & UINT32_MAX) + "')";
}

/// An SQL expression for a time as a whole number, whose text no setting changes.
inline std::string microseconds_of(const std::string& time) {
  return "(extract(epoch FROM " + time + ") * 1000000)::bigint";
}

/// An SQL expression, which is null on a standby. The name of a log file starts with it, whatever the
/// position. With a constant for that, the planner would make the call, even on a standby, and keep its
/// result.
inline constexpr const char* current_timeline =
    "left(pg_catalog.pg_walfile_name("
    "CASE WHEN NOT pg_catalog.pg_is_in_recovery() THEN '0/1'::pg_catalog.pg_lsn END), 8)";

/// Tells one running server from every other, also from a clone of its data folder.
inline std::string start_of_server() { return microseconds_of("pg_catalog.pg_postmaster_start_time()"); }

}  // namespace troth::postgres
