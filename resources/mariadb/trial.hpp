#pragma once

#include "resources/mariadb/exchange.hpp"
#include "resources/mariadb/writes.hpp"

#include <functional>
#include <span>
#include <unordered_set>

namespace troth::mariadb {

/// Runs the shares of a batch's members, as many in one round trip as is safe.
///
/// A write to a table that has no transactions must not be repeated. A database that is known to have one
/// runs no batch, but a statement may reach one elsewhere, and the server does not say which did. So a share
/// goes by itself if this branch has not yet run one of its statements.
class Trial {
 public:
  /// Throws if the reply is an error, or if the branch has done what no transaction may.
  using Check = std::function<Task<>(const Exchange::Result&)>;

  Trial(Branch& branch, sql::Tenure& tenure, Exchange& exchange, Writes& writes, Check check)
      : branch_(branch), tenure_(tenure), exchange_(exchange), writes_(writes), check_(std::move(check)) {}

  void begin_share(bool is_kept) { shares_.push_back({is_kept}); }
  void add(Statement statement, std::optional<std::size_t> rows);
  /// It goes last in its share, since it may change LAST_INSERT_ID().
  void add_own(Statement statement);
  [[nodiscard]] std::vector<BatchFinding> refusal() const {
    return std::vector<BatchFinding>(shares_.size(), BatchFinding{BatchFinding::Kind::cannot_share});
  }
  [[nodiscard]] bool must_learn_zone() const;

  /// As Branch::try_shares.
  Task<std::vector<BatchFinding>> run(Duration patience);

 private:
  struct Part {
    bool is_kept;
    std::vector<std::pair<Statement, std::optional<std::size_t>>> statements{};
    std::size_t own_statements = 0;  // The last ones.
    BatchFinding finding{BatchFinding::Kind::untried};
  };

  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] bool goes_by_itself(const Part& share) const;
  /// Whether it may write to a table that has no transactions.
  [[nodiscard]] bool may_last(const Statement& statement) const;
  [[nodiscard]] bool may_last(const Part& share) const;
  /// These say whether the branch can go on.
  Task<bool> send(std::span<Part> shares, Duration patience);
  Task<bool> send_with_care(Part& share, Duration patience);
  Task<bool> send_and_undo(Part& share, Duration patience);
  [[nodiscard]] BatchFinding finding_for(const Reply& failure) const;

  Branch& branch_;
  sql::Tenure& tenure_;
  Exchange& exchange_;
  Writes& writes_;
  Check check_;
  std::vector<Part> shares_;
  std::unordered_set<std::string> has_run_;
  bool has_met_an_error_ = false;
};

}  // namespace troth::mariadb
