#pragma once

#include "resources/postgres/conversation.hpp"

#include <set>
#include <string>
#include <unordered_map>

namespace troth::postgres {

/// The statements that one connection has prepared. When it is full or stale, it is emptied as a whole.
class StatementCache {
 public:
  void set_capacity(std::size_t capacity) { capacity_ = capacity; }
  [[nodiscard]] bool is_usable() const { return capacity_ > 0 && !is_stale_; }

  struct Use {
    const char* name = nullptr;  ///< Null if the text is to be sent. It lasts until the next call.
    bool is_new = false;         ///< It is yet to be prepared under that name.
  };
  [[nodiscard]] Use use(const Request& request);
  /// The server did not prepare it after all.
  void drop(const Request& request);

  /// For a table that cannot be checked, as Vouching does.
  void shun(std::string table);
  [[nodiscard]] bool shuns(const std::string& table) const { return shunned_.contains(table); }

  /// What is known of a table, for as long as its check gives that stamp.
  struct Nature {
    bool can_be_locked = false;  ///< By itself. The lock of a view goes on to its tables.
    std::string stamp{};
    std::optional<bool> is_inert{};  ///< No statement on it can run the user's code.
    std::string check{};             ///< The text of that check.
  };
  [[nodiscard]] Nature& nature_of(const std::string& table);
  /// As of its latest check. Only the next one can tell whether that still holds.
  [[nodiscard]] bool takes_for_inert(const std::string& table) const;

  /// Nothing is used or added until the server has dropped them all, and `clear` is called.
  void mark_stale() { is_stale_ = capacity_ > 0; }
  [[nodiscard]] bool must_be_emptied() const { return is_stale_; }
  void clear();

 private:
  using Names = std::unordered_map<std::string, std::string>;

  Names lasting_;
  Names of_the_stretch_;  // One that has been seen only once has no name.
  std::uint64_t stretch_ = 0;
  std::unordered_map<std::string, Nature> natures_;
  std::set<std::string> shunned_;
  std::size_t capacity_ = 0;
  std::size_t reserved_ = 0;
  bool is_stale_ = false;
};

}  // namespace troth::postgres
