#pragma once

#include "resources/mariadb/agenda.hpp"
#include "resources/mariadb/binary_log.hpp"
#include "resources/mariadb/connection.hpp"
#include "resources/mariadb/sql_text.hpp"
#include "resources/sql/tenure.hpp"

namespace troth::mariadb {

/// Takes a branch's statements to the server, each with all that must come before it: the begin, savepoints,
/// and what was deferred. If one of those fails, the branch is doomed for good.
class Exchange {
 public:
  struct Result {
    /// To the statement, or else to the deferred one that failed.
    Reply reply{};
    bool is_of_a_deferred = false;
  };

  explicit Exchange(sql::Tenure& tenure) : tenure_(tenure) {}

  [[nodiscard]] Agenda& agenda() { return agenda_; }
  [[nodiscard]] bool has_deferred() const { return agenda_.has_deferred(); }
  void defer(Statement statement, const Reading& reading, std::optional<std::size_t> rows);
  /// It hears of the user's statements only if Traits::may_skip_the_log.
  [[nodiscard]] RowChanges& row_changes() { return row_changes_; }
  /// For SQL that undoes the traces of Troth's own statements. It goes before the user's next.
  [[nodiscard]] std::string& way_back() { return way_back_; }
  /// Troth's own transactions are never prepared, and a crash must not leave them so.
  [[nodiscard]] bool uses_xa() const { return !tenure_.server().is_reserved_for_own_work(); }

  enum class Author { user, troth };
  Task<Result> send(Request request, Reading reading, Author author);
  /// Sends only what must come before such a statement.
  Task<Result> catch_up(Author author);
  Task<Result> send_deferred();
  /// The same for a batch. It gives a result for each statement up to the first error, and goes on after a
  /// wrong count of rows. A statement that takes longer than `patience` breaks the connection.
  Task<std::vector<Result>> send_shares(Duration patience);
  /// What the statement may do to the session unreported.
  void expect(const Reading& reading);

 private:
  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] Request opening();
  Task<Result> travel(std::vector<Pending> batch, Reading reading, Author author);
  /// With no patience it is for no batch, and the results end at the first that is not ok.
  Task<std::vector<Result>> carry(std::vector<Pending> batch, Reading reading, Author author,
                                  std::optional<Duration> for_a_statement);
  Task<> replace_connection();

  sql::Tenure& tenure_;
  Agenda agenda_;
  RowChanges row_changes_;
  std::string way_back_;
  bool names_insert_id_ = false;  // A deferred statement does.
};

}  // namespace troth::mariadb
