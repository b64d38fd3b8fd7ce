#include "resources/postgres/vouching.hpp"

#include <algorithm>
#include <atomic>

namespace troth::postgres {
namespace {

constexpr std::size_t most_checks = 16;

constinit std::atomic<std::uint64_t> stretches = 0;

}  // namespace

Request Vouching::request_for(Statement statement, std::optional<std::vector<std::string>> tables) {
  Request request{std::move(statement)};
  request.needs_vouching = true;
  request.tables = std::move(tables);
  return request;
}

Request Vouching::check_of(const std::string& table) {
  // The server takes the lock for a WITH that it never runs, and refuses a prepared query whose columns have
  // changed. It looks the literal up when it prepares, and calls the function each time.
  return Request::cached(
      "WITH troth_lock AS (SELECT FROM " + table + ") SELECT (NULL::" + table +
      ").* WHERE CASE WHEN pg_catalog.to_regclass('" + table + "') IS DISTINCT FROM '" + table +
      "'::pg_catalog.regclass THEN pg_catalog.current_setting('troth.the_name_has_moved')::bool END");
}

std::vector<std::string> Vouching::begin(std::vector<Request>& requests, const StatementCache& cache,
                                         bool may_check) {
  checked_.clear();
  stretch_ = ++stretches;
  is_first_stretch_ = true;
  vouch(requests, may_check && cache.is_usable() ? &cache : nullptr);
  return checked_;
}

void Vouching::vouch(std::vector<Request>& requests, const StatementCache* cache) {
  const auto is_checked = [&](const std::string& table) {
    if (std::ranges::find(checked_, table) != checked_.end()) return true;
    if (cache == nullptr || cache->shuns(table) || checked_.size() == most_checks) return false;
    checked_.push_back(table);
    return true;
  };
  for (Request& request : requests) {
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
}

}  // namespace troth::postgres
