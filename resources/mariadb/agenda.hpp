#pragma once

#include "resources/mariadb/trip.hpp"

namespace troth::mariadb {

/// A request, and what the branch expects of it.
struct Pending {
  Request request;
  bool is_deferred = false;
  std::optional<std::size_t> rows{};  ///< That it must change.
};

/// What waits to travel with a branch's next statement. A savepoint that nothing follows is never sent.
class Agenda {
 public:
  [[nodiscard]] bool has_deferred() const { return !items_.empty(); }
  void defer(Statement statement, std::optional<std::size_t> rows);
  /// The deferred statements, each after its savepoints.
  [[nodiscard]] std::vector<Pending> take_deferred();
  /// The same, and then the savepoints that a statement must follow.
  [[nodiscard]] std::vector<Pending> take_all();

  void set_savepoint(std::size_t depth) { savepoints_ = depth; }
  void release_savepoint(std::size_t depth);
  /// Drops what came after it. Says whether that is all, because the server has not heard of it.
  [[nodiscard]] bool return_to_savepoint(std::size_t depth);

 private:
  struct Item {
    Pending pending;
    std::size_t first_savepoint = 0;  // It sets those from this depth to the last.
    std::size_t last_savepoint = 0;
  };

  void list_savepoints();

  std::vector<Item> items_;
  std::size_t savepoints_ = 0;
  std::size_t listed_savepoints_ = 0;  // Those that are in an item, or on the server.
};

}  // namespace troth::mariadb
