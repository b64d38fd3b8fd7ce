#pragma once

#include "resources/postgres/statement_cache.hpp"

namespace troth::postgres {

/// Decides, for one transaction, which of the user's statements may use what was prepared before. Only a
/// plain one may, as plain_sql.hpp has it, and only while its tables are known to be what they were.
///
/// - What an earlier transaction prepared needs a check of each table, under the lock that the statement is
/// about
///   to take. A check that fails ends the transaction, so they are made only in its first round trip, where
///   it can start over.
/// - What this transaction prepared holds for the stretch up to the next statement that is not plain, since
/// that
///   may change a setting or free a lock.
class Vouching {
 public:
  [[nodiscard]] static Request request_for(Statement statement, std::optional<std::vector<Table>> tables);

  struct Check {
    enum class Kind { kind, first_look, lock, look, nature };
    Kind kind;
    std::size_t before;  ///< The place of a request.
    Request request;
    std::string table;
  };
  /// These set the caching of the requests. `begin` is for each attempt at the first round trip, and gives
  /// what must go between them, in order.
  [[nodiscard]] std::vector<Check> begin(std::vector<Request>& requests, StatementCache& cache,
                                         bool may_check);
  /// For each of those, in order.
  void hear(const Check& check, const Reply& reply, StatementCache& cache);
  void follow(std::vector<Request>& requests) { static_cast<void>(vouch(requests, nullptr)); }

  /// Whether all of the user's statements were plain, and on checked tables that have no code of the user's.
  /// Then the session is as it was.
  [[nodiscard]] bool ran_no_code() const { return has_vouched_for_all_ && inert_tables_ == checked_.size(); }

  /// From now on nothing is cached, not even Troth's own statements.
  void give_up() {
    has_given_up_ = true;
    has_vouched_for_all_ = false;
  }

 private:
  /// With a cache, it may add to the checked tables.
  [[nodiscard]] std::vector<Check> vouch(std::vector<Request>& requests, StatementCache* cache);

  std::vector<std::string> checked_;
  std::uint64_t stretch_ = 0;
  std::size_t inert_tables_ = 0;
  bool stamp_has_held_ = false;  // In the latest look.
  bool has_vouched_for_all_ = true;
  bool is_first_stretch_ = true;
  bool has_given_up_ = false;
};

}  // namespace troth::postgres
