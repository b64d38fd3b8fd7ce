#pragma once

// What Database::Session gives for a statement.

#include <troth/errors.hpp>

#include <charconv>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace troth {

/// One value. DECIMAL, dates and times come as the server prints them.
class SqlField {
 public:
  explicit SqlField(std::optional<std::string> value) : value_(std::move(value)) {}

  [[nodiscard]] bool is_null() const noexcept { return !value_; }

  /// As a number, bool, std::string, std::vector<std::byte>, or std::optional of one of those.
  /// Throws IllegalState if the value does not fit, or is NULL and the type is no optional.
  template <class Value>
  [[nodiscard]] Value as() const {
    if constexpr (requires { requires std::same_as<Value, std::optional<typename Value::value_type>>; }) {
      return is_null() ? Value{} : Value{as<typename Value::value_type>()};
    } else if constexpr (std::same_as<Value, std::string>) {
      return text();
    } else if constexpr (std::same_as<Value, std::vector<std::byte>>) {
      const auto bytes = std::as_bytes(std::span{text()});
      return {bytes.begin(), bytes.end()};
    } else if constexpr (std::same_as<Value, bool>) {
      return as<long long>() != 0;
    } else {
      Value number{};
      const char* end = text().data() + text().size();
      const std::from_chars_result read = std::from_chars(text().data(), end, number);
      if (read.ec != std::errc{} || read.ptr != end) refuse_number();
      return number;
    }
  }

 private:
  [[nodiscard]] const std::string& text() const;
  [[noreturn]] static void refuse_number();

  std::optional<std::string> value_;
};

/// A column that the row does not have throws IllegalState.
class SqlRow {
 public:
  using Names = std::shared_ptr<const std::vector<std::string>>;
  SqlRow(Names names, std::vector<SqlField> fields) : names_(std::move(names)), fields_(std::move(fields)) {}

  [[nodiscard]] std::size_t size() const noexcept { return fields_.size(); }
  [[nodiscard]] const SqlField& operator[](std::size_t column) const;
  [[nodiscard]] const SqlField& operator[](std::string_view name) const;

 private:
  Names names_;
  std::vector<SqlField> fields_;
};

/// Owns its rows, and may outlive its transaction. Any number of threads may read it.
class SqlResult {
 public:
  SqlResult() = default;
  SqlResult(std::vector<SqlRow> rows, std::uint64_t affected_rows, std::uint64_t last_insert_id)
      : rows_(std::move(rows)), affected_rows_(affected_rows), last_insert_id_(last_insert_id) {}

  [[nodiscard]] std::size_t size() const noexcept { return rows_.size(); }
  [[nodiscard]] bool empty() const noexcept { return rows_.empty(); }
  [[nodiscard]] auto begin() const noexcept { return rows_.begin(); }
  [[nodiscard]] auto end() const noexcept { return rows_.end(); }
  /// Throws IllegalState if there is no such row.
  [[nodiscard]] const SqlRow& operator[](std::size_t row) const;

  /// For an UPDATE, the rows that matched, changed or not.
  [[nodiscard]] std::uint64_t affected_rows() const noexcept { return affected_rows_; }
  /// On MariaDB.
  [[nodiscard]] std::uint64_t last_insert_id() const noexcept { return last_insert_id_; }

 private:
  std::vector<SqlRow> rows_;
  std::uint64_t affected_rows_ = 0;
  std::uint64_t last_insert_id_ = 0;
};

}  // namespace troth
