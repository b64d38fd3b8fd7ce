#pragma once

#include "resources/postgres/statement_cache.hpp"

namespace troth::postgres {

/// Decides, for one transaction, which of the user's statements may use what was prepared before. Only a
/// plain one may, as plain_sql.hpp has it, and only while its tables are known to be what they were.
///
/// - What an earlier transaction prepared needs a check of each table, whose lock then keeps it so. A check
/// that
///   fails ends the transaction, so they go before its first statement, where it can start over.
/// - What this transaction prepared holds for the stretch up to the next statement that is not plain, since
/// that
///   may change a setting or free a lock.
class Vouching {
 public:
  [[nodiscard]] static Request request_for(Statement statement,
                                           std::optional<std::vector<std::string>> tables);
  /// Locks the table as a read does, and fails if its columns have changed since this was prepared, or if its
  /// name now stands for another. It needs no right on the table.
  [[nodiscard]] static Request check_of(const std::string& table);

  /// These set the caching of the requests. `begin` is for each attempt at the first round trip, and gives
  /// the tables to check.
  [[nodiscard]] std::vector<std::string> begin(std::vector<Request>& requests, const StatementCache& cache,
                                               bool may_check);
  void follow(std::vector<Request>& requests) { vouch(requests, nullptr); }

  /// From now on nothing is cached, not even Troth's own statements.
  void give_up() { has_given_up_ = true; }

 private:
  /// With a cache, it may add to the checked tables.
  void vouch(std::vector<Request>& requests, const StatementCache* cache);

  std::vector<std::string> checked_;
  std::uint64_t stretch_ = 0;
  bool is_first_stretch_ = true;
  bool has_given_up_ = false;
};

}  // namespace troth::postgres
