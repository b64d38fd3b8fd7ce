#pragma once

#include "resources/postgres/conversation.hpp"

namespace troth::postgres {

struct Pending {
  Request request;
  std::size_t sets_savepoint = 0;
  bool is_deferred = false;
  std::optional<std::size_t> rows{};  ///< That it must change.
};

/// What waits to travel with a branch's next request. No call takes longer for what came before its
/// savepoint.
class Agenda {
 public:
  [[nodiscard]] std::size_t size() const { return items_.size(); }
  [[nodiscard]] bool has_deferred() const { return deferred_ > 0; }
  [[nodiscard]] std::vector<Pending> take();

  void add(Request request) { items_.push_back({std::move(request)}); }
  void defer(Request request, std::optional<std::size_t> rows);

  void set_savepoint(std::size_t depth);
  void release_savepoint(std::size_t depth);
  /// Drops what came after it. Says whether that is all, because the server has not heard of it.
  [[nodiscard]] bool return_to_savepoint(std::size_t depth);
  /// A savepoint that nothing follows need not be set or released.
  void drop_last_savepoints();

 private:
  /// The end, if the server has it.
  [[nodiscard]] std::vector<Pending>::iterator find_savepoint(std::size_t depth);

  std::vector<Pending> items_;
  std::size_t deferred_ = 0;
};

}  // namespace troth::postgres
