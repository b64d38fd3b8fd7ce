#pragma once

#include <troth/sql.hpp>

#include <memory>
#include <unordered_map>

struct st_mysql_stmt;

namespace troth::mariadb {

/// The statements that one session has prepared. To drop the last reference to one writes to the socket and
/// may block, so no reply may be on its way then.
class StatementCache {
 public:
  using Prepared = std::shared_ptr<st_mysql_stmt>;

  explicit StatementCache(std::size_t size) : size_(size) {}

  void limit_to(std::size_t size) { size_ = std::min(size_, size); }
  /// For MySQL, which takes a type from what a text looks like.
  void tell_texts_apart() { tells_texts_apart_ = true; }
  [[nodiscard]] bool is_empty() const { return entries_.empty(); }
  /// Null if it is not there.
  [[nodiscard]] Prepared find(const Statement& statement) const;
  /// Does nothing for a statement that is not safe or not worth keeping.
  void keep(const Statement& statement, Prepared prepared);
  void drop(const Statement& statement);
  void clear() { entries_.clear(); }

 private:
  [[nodiscard]] std::string key_of(const Statement& statement) const;

  std::size_t size_;
  bool tells_texts_apart_ = false;
  std::unordered_map<std::string, Prepared> entries_;
};

}  // namespace troth::mariadb
