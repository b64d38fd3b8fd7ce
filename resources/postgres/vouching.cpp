#include "resources/postgres/vouching.hpp"

#include <algorithm>
#include <atomic>

namespace troth::postgres {
namespace {

constexpr std::size_t most_checks = 16;

constinit std::atomic<std::uint64_t> stretches = 0;

/// Fails if the table's columns have changed since this was prepared, or if its name now stands for another.
Request check_of(const std::string& table) {
  // The server refuses a prepared query whose columns have changed. It looks the literal up when it prepares,
  // and calls the function each time.
  return Request::cached(
      "SELECT (NULL::" + table + ").* WHERE CASE WHEN pg_catalog.to_regclass('" + table +
      "') IS DISTINCT FROM '" + table +
      "'::pg_catalog.regclass THEN pg_catalog.current_setting('troth.the_name_has_moved')::bool END");
}

/// An earlier or a weaker lock could deadlock with a migration, where the statement alone would not.
Request lock_of(const Table& table) {
  return Request::cached("LOCK TABLE ONLY " + table.name + " IN " + table.lock + " MODE");
}

}  // namespace

Request Vouching::request_for(Statement statement, std::optional<std::vector<Table>> tables) {
  Request request{std::move(statement)};
  request.needs_vouching = true;
  request.tables = std::move(tables);
  return request;
}

std::vector<Vouching::Check> Vouching::begin(std::vector<Request>& requests, const StatementCache& cache,
                                             bool may_check) {
  checked_.clear();
  stretch_ = ++stretches;
  is_first_stretch_ = true;
  const std::vector<Check> locked = vouch(requests, may_check && cache.is_usable() ? &cache : nullptr);
  // To start over after a statement has run would advance its sequences twice. So each table gets a first
  // look.
  std::vector<Check> checks;
  for (std::size_t i = 1; i < locked.size(); i += 2) {
    if (locked[i].before != locked[0].before)
      checks.push_back({locked[0].before, locked[i].request, locked[i].table});
  }
  checks.insert(checks.end(), locked.begin(), locked.end());
  return checks;
}

std::vector<Vouching::Check> Vouching::vouch(std::vector<Request>& requests, const StatementCache* cache) {
  std::vector<Check> checks;
  std::size_t place = 0;
  const auto is_checked = [&](const Table& table) {
    if (std::ranges::find(checked_, table.name) != checked_.end()) return true;
    if (cache == nullptr || cache->shuns(table.name) || checked_.size() == most_checks) return false;
    checked_.push_back(table.name);
    checks.push_back({place, lock_of(table), table.name});
    checks.push_back({place, check_of(table.name), table.name});
    return true;
  };
  for (; place < requests.size(); ++place) {
    Request& request = requests[place];
    if (has_given_up_) request.caching = Caching::never;
    if (has_given_up_ || !request.needs_vouching) continue;
    if (!request.tables) {
      stretch_ = ++stretches;
      is_first_stretch_ = false;
      continue;
    }
    const bool lasts = is_first_stretch_ && std::ranges::all_of(*request.tables, is_checked);
    request.caching = lasts ? Caching::always : Caching::within_a_stretch;
    request.stretch = stretch_;
  }
  return checks;
}

}  // namespace troth::postgres
