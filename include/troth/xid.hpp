#pragma once

// The names of runs, transactions and branches. docs/formats.md gives their text form.
// Each parse function accepts exactly what to_string writes, and otherwise gives nothing.

#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace troth {

/// One opening of a journal. Random, and on disk before any branch carries it.
enum class RunId : std::uint64_t {};

namespace detail {
[[nodiscard]] RunId random_run_id();
}

/// Sixteen hexadecimal digits.
[[nodiscard]] std::string to_string(RunId run);
[[nodiscard]] std::optional<RunId> parse_run_id(std::string_view text);

struct TransactionId {
  RunId run{};
  std::uint64_t sequence = 0;
  std::string label{};  ///< From the manager's name. It is for people, and proves no ownership.

  /// The label for a manager of this name: at most 16 letters, digits and underscores.
  [[nodiscard]] static std::string label_for(std::string_view manager_name);

  friend auto operator<=>(const TransactionId&, const TransactionId&) = default;
};

/// Such as "shop-7f3a91c25be0d846-1042".
[[nodiscard]] std::string to_string(const TransactionId& id);
[[nodiscard]] std::optional<TransactionId> parse_transaction_id(std::string_view text);

/// The id of a branch. Its text has no character that needs quoting in SQL or a file name.
struct Xid {
  TransactionId transaction{};
  std::string branch{};  ///< At most 64 bytes.

  /// The branch part for a resource of this name: the name itself, if it is short and plain.
  [[nodiscard]] static std::string branch_for(std::string_view resource_name);

  /// Whether the text is the XID of a later release of Troth.
  [[nodiscard]] static bool is_newer_format(std::string_view text);

  friend bool operator==(const Xid&, const Xid&) = default;
};

/// Such as "troth1:shop-7f3a91c25be0d846-1042:orders". The part before the last colon is at most 64 bytes.
[[nodiscard]] std::string to_string(const Xid& xid);
[[nodiscard]] std::optional<Xid> parse_xid(std::string_view text);

}  // namespace troth
