#pragma once

#include "resources/postgres/statement_cache.hpp"

namespace troth::postgres {

/// Decides, for one transaction, which of the user's statements may use what was prepared before. Only a
/// plain one may, as plain_sql.hpp has it, and only while its tables are known to be what they were.
///
/// - What an earlier transaction prepared needs a check of each table, under the lock that the statement is
///   about to take. A check that fails ends the transaction, so they are made only in its first round trip,
///   where it can start over.
/// - What this transaction prepared holds for the stretch up to the next statement that is not plain, since
///   that may change a setting or free a lock.
class Vouching {
 public:
  [[nodiscard]] static Request request_for(Statement statement, std::optional<std::vector<Table>> tables);

  struct Check {
    enum class Kind { kind, first_look, lock, look, nature };
    Kind kind;
    std::size_t before;  ///< The place of a request.
    Request request;
    std::string table;
    std::size_t place = 0;  ///< Its own, in the batch.
  };

  /// For each attempt at the first round trip. Sets the caching of the requests, and adds them to the batch
  /// with the checks between them.
  void begin(std::vector<Request>& batch, std::vector<Request> requests, StatementCache& cache,
             bool may_check);
  /// The requests that `begin` got.
  [[nodiscard]] std::vector<Request> take_back(std::vector<Request> batch) const;
  /// Null if that place of the batch has none.
  [[nodiscard]] const Check* check_at(std::size_t place) const;
  /// Leaves only the replies to those requests. The error of a check becomes that of the request after it.
  void hear(Conversation& conversation, StatementCache& cache);

  /// Sets the caching of the requests of a later round trip.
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
  void hear(const Check& check, const Reply& reply, StatementCache& cache);

  std::vector<Check> checks_;
  std::size_t start_ = 0;  // How many the batch had before.
  std::vector<std::string> checked_;
  std::uint64_t stretch_ = 0;
  std::size_t inert_tables_ = 0;
  bool stamp_has_held_ = false;  // In the latest look.
  bool has_vouched_for_all_ = true;
  bool is_first_stretch_ = true;
  bool has_given_up_ = false;
};

}  // namespace troth::postgres
