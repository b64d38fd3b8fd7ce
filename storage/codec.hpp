#pragma once

// The two field types of every stored record: a number is 8 bytes, most significant first, and a text
// is its length in 4 such bytes, and then its bytes. Keys that end in a number sort by it.

#include <troth/errors.hpp>

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

namespace troth::storage {

using Time = std::chrono::sys_time<std::chrono::milliseconds>;

class Encoder {
 public:
  explicit Encoder(std::string_view prefix = {}) : bytes_(prefix) {}

  Encoder& number(std::uint64_t value) { return unsigned_of(8, value); }

  /// For an enum or a bool.
  template <class Enum>
  Encoder& choice(Enum value) {
    return number(static_cast<std::uint64_t>(value));
  }
  /// In milliseconds since 1970.
  Encoder& time(Time value) { return number(static_cast<std::uint64_t>(value.time_since_epoch().count())); }

  Encoder& text(std::string_view value) {
    unsigned_of(4, value.size());
    bytes_ += value;
    return *this;
  }

  [[nodiscard]] std::string take() { return std::move(bytes_); }

 private:
  Encoder& unsigned_of(std::size_t size, std::uint64_t value) {
    while (size-- > 0) bytes_ += static_cast<char>(value >> (8 * size));
    return *this;
  }

  std::string bytes_;
};

/// Throws ResourceError at anything that an Encoder cannot have written.
class Decoder {
 public:
  explicit Decoder(std::string_view bytes) : rest_(bytes) {}

  std::uint64_t number() { return unsigned_of(8); }
  Time time() { return Time{Time::duration{static_cast<std::int64_t>(number())}}; }
  std::string text() { return std::string{take(unsigned_of(4))}; }

  template <class Enum>
  Enum choice(Enum last) {
    const std::uint64_t value = number();
    require(value <= static_cast<std::uint64_t>(last));
    return static_cast<Enum>(value);
  }

  [[nodiscard]] bool has_more() const { return !rest_.empty(); }
  void finish() const { require(rest_.empty()); }

  [[noreturn]] static void refuse() {
    throw ResourceError{"a stored record is malformed\nhint: the folder is damaged, or was edited"};
  }

 private:
  static void require(bool holds) {
    if (!holds) refuse();
  }

  std::string_view take(std::size_t size) {
    require(size <= rest_.size());
    const std::string_view head = rest_.substr(0, size);
    rest_.remove_prefix(size);
    return head;
  }

  std::uint64_t unsigned_of(std::size_t size) {
    std::uint64_t value = 0;
    for (const char byte : take(size)) value = value << 8U | static_cast<unsigned char>(byte);
    return value;
  }

  std::string_view rest_;
};

}  // namespace troth::storage
