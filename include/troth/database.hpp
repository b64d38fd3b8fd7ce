#pragma once

// What the SQL adapters have in common. The outbox, the inbox and the barrier work on any of them.

#include <troth/enlistment.hpp>
#include <troth/resource.hpp>
#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

#include <memory>
#include <optional>
#include <string>
#include <utility>

namespace troth {

/// MySQL's is `mariadb`.
enum class Dialect { postgres, mariadb };

/// Owned by a Manager. Thread-safe. Its calls throw the errors of the adapter.
class Database : public Resource {
 public:
  /// An error dooms the transaction even if it is caught, unless a nested scope or a savepoint undoes it. SQL
  /// that begins or ends a transaction is refused with IllegalState.
  class Session {
   public:
    explicit Session(Enlistment enlistment) : enlistment_(std::move(enlistment)) {}

    /// Runs one statement, with the values bound to its placeholders: `?` on MariaDB and MySQL, `$1` on
    /// PostgreSQL.
    template <std::convertible_to<Parameter>... Values>
    SqlResult exec(std::string sql, Values&&... values) const {  // NOLINT(modernize-use-nodiscard)
      return block_on(async_exec(std::move(sql), std::forward<Values>(values)...));
    }
    SqlResult exec(Statement statement) const {  // NOLINT(modernize-use-nodiscard)
      return block_on(async_exec(std::move(statement)));
    }

    template <std::convertible_to<Parameter>... Values>
    Task<SqlResult> async_exec(std::string sql, Values&&... values) const {
      return async_exec(Statement{std::move(sql), std::forward<Values>(values)...});
    }
    Task<SqlResult> async_exec(Statement statement) const;

    /// Queues a statement whose result is not needed. It keeps its place in the order, and travels with the
    /// next statement or at the commit. If it fails, the whole transaction rolls back, also from inside a
    /// nested scope.
    template <std::convertible_to<Parameter>... Values>
    void defer(std::string sql, Values&&... values) const {
      block_on(async_defer(Statement{std::move(sql), std::forward<Values>(values)...}));
    }
    template <std::convertible_to<Parameter>... Values>
    void defer(Rows must_change, std::string sql, Values&&... values) const {
      block_on(async_defer(Statement{std::move(sql), std::forward<Values>(values)...}, must_change));
    }
    Task<> async_defer(Statement statement, std::optional<Rows> must_change = std::nullopt) const;

   private:
    Enlistment enlistment_;
  };

  using Resource::Resource;

  [[nodiscard]] virtual Dialect dialect() const noexcept = 0;

  /// Runs a statement in a branch that this resource began.
  virtual Task<SqlResult> execute(Branch& branch, Statement statement) = 0;

  /// The same, for Session::defer. By default that is refused.
  virtual Task<> execute_later(Branch& branch, Statement statement, std::optional<Rows> must_change);

  /// Whether a deferred statement may run in a batch: it is valid, and leaves nothing for the next member to
  /// see but its rows.
  [[nodiscard]] virtual bool can_postpone(const Statement& /*statement*/) const { return false; }

  /// Whether a statement numbers its row by a sequence or by AUTO_INCREMENT.
  enum class Numbering { none, automatic };
  /// The same, for a statement on Troth's own tables. It has the rights that the connection began with, and
  /// the user's later statements do not take its number for theirs. In a batch its result is empty.
  virtual Task<SqlResult> execute_own(Branch& branch, Statement statement, Numbering /*numbering*/) {
    return execute(branch, std::move(statement));
  }

  /// The same database, outside any manager. For work that must not wait for the connections of transactions.
  [[nodiscard]] virtual std::unique_ptr<Database> with_own_pool(std::size_t size) const = 0;
};

}  // namespace troth
