#pragma once

#include <troth/task.hpp>

#include <cstddef>
#include <string>
#include <unordered_map>

namespace troth::postgres {

/// The statements that one connection has prepared. When it is full, stale or old, it is emptied as a whole.
class StatementCache {
 public:
  struct Entry {
    std::string name;
    bool returns_rows = true;
  };

  void set_capacity(std::size_t capacity) { capacity_ = capacity; }

  [[nodiscard]] const Entry* find(const std::string& sql) const {
    const auto entry = entries_.find(sql);
    return is_stale_ || entry == entries_.end() ? nullptr : &entry->second;
  }

  /// A name to prepare the statement under, or nothing if it is not to be kept.
  [[nodiscard]] std::string reserve(const std::string& sql) {
    constexpr std::size_t longest_kept = 16384;
    if (capacity_ == 0 || is_stale_ || sql.size() > longest_kept) return "";
    if (reserved_ == 0) expires_ = after(lifetime);
    is_stale_ = reserved_ == capacity_;
    return is_stale_ ? "" : "troth_" + std::to_string(++reserved_);
  }
  void add(const std::string& sql, Entry entry) { entries_[sql] = std::move(entry); }

  /// Nothing is used or added until the server has dropped them all, and `clear` is called.
  void mark_stale() { is_stale_ = capacity_ > 0; }
  [[nodiscard]] bool must_be_emptied() const {
    return is_stale_ || (reserved_ > 0 && Deadline::clock::now() > expires_);
  }
  void clear() {
    entries_.clear();
    reserved_ = 0;
    is_stale_ = false;
  }

 private:
  /// The server plans a statement again after a schema change, but keeps the types that it gave the
  /// parameters. If those still convert, no error tells.
  static constexpr Duration lifetime{5000};

  Deadline expires_ = no_deadline;
  std::unordered_map<std::string, Entry> entries_;
  std::size_t capacity_ = 0;
  std::size_t reserved_ = 0;
  bool is_stale_ = false;
};

}  // namespace troth::postgres
