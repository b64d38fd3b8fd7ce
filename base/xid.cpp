#include "base/xid_parts.hpp"

#include <troth/xid.hpp>

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <random>

namespace troth {
namespace {

using detail::max_label;
using detail::parse_number;

constexpr std::string_view family = "troth";
constexpr std::string_view format_tag = "troth1:";
constexpr std::size_t longest_id = max_label + 38;
constexpr std::size_t max_branch = 64;
constexpr std::size_t max_plain_branch = 40;

bool is_plain(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_';
}

std::string plain_prefix(std::string_view name, std::size_t length) {
  std::string prefix{name.substr(0, length)};
  std::replace_if(
      prefix.begin(), prefix.end(), [](char c) { return !is_plain(c); }, '_');
  return prefix;
}

/// 64-bit FNV-1a. It is part of the stored format, so it cannot be std::hash.
std::uint64_t fingerprint(std::string_view text) {
  std::uint64_t hash = 0xcbf29ce484222325;
  for (const char c : text) hash = (hash ^ static_cast<unsigned char>(c)) * 0x100000001b3;
  return hash;
}

/// Removes the text up to and with the separator, and returns it without.
std::string_view take_until(std::string_view& text, char separator) {
  const std::string_view head = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(head.size() + 1, text.size()));
  return head;
}

// Every step of a commit writes these, and a general formatter is slow.
void append(std::string& text, RunId run) {
  std::array<char, 16> digits{};
  auto rest = static_cast<std::uint64_t>(run);
  for (auto digit = digits.rbegin(); digit != digits.rend(); ++digit, rest >>= 4U)
    *digit = "0123456789abcdef"[rest % 16];
  text.append(digits.data(), digits.size());
}

void append(std::string& text, const TransactionId& id) {
  append(text.append(id.label).append(1, '-'), id.run);
  text.append(1, '-').append(std::to_string(id.sequence));
}

}  // namespace

std::string to_string(RunId run) {
  std::string text;
  append(text, run);
  return text;
}

std::optional<RunId> parse_run_id(std::string_view text) {
  const auto number = parse_number(text, 16);
  if (!number || to_string(RunId{*number}) != text) return std::nullopt;
  return RunId{*number};
}

std::string TransactionId::label_for(std::string_view manager_name) {
  return plain_prefix(manager_name, max_label);
}

std::string to_string(const TransactionId& id) {
  std::string text;
  text.reserve(longest_id);
  append(text, id);
  return text;
}

std::string Xid::branch_for(std::string_view resource_name) {
  std::string prefix = plain_prefix(resource_name, max_plain_branch);
  if (prefix == resource_name) return prefix;
  return fmt::format("{}.{:016x}", prefix, fingerprint(resource_name));
}

std::string to_string(const Xid& xid) {
  std::string text;
  text.reserve(format_tag.size() + longest_id + 1 + xid.branch.size());
  append(text.append(format_tag), xid.transaction);
  text.append(1, ':').append(xid.branch);
  return text;
}

std::optional<Xid> parse_xid(std::string_view text) {
  if (!text.starts_with(format_tag)) return std::nullopt;
  std::string_view rest = text.substr(format_tag.size());
  const std::string_view label = take_until(rest, '-');
  const auto run = parse_run_id(take_until(rest, '-'));
  const auto sequence = parse_number(take_until(rest, ':'), 10);
  const bool plain_branch =
      std::all_of(rest.begin(), rest.end(), [](char c) { return is_plain(c) || c == '.'; });
  if (!run || !sequence || !plain_branch || rest.empty() || rest.size() > max_branch) return std::nullopt;

  Xid xid{{*run, *sequence, TransactionId::label_for(label)}, std::string{rest}};
  if (to_string(xid) != text) return std::nullopt;
  return xid;
}

std::optional<TransactionId> parse_transaction_id(std::string_view text) {
  const std::optional<Xid> xid = parse_xid(fmt::format("{}{}:any", format_tag, text));
  return xid ? std::optional{xid->transaction} : std::nullopt;
}

bool Xid::is_newer_format(std::string_view text) {
  if (!text.starts_with(family) || text.find(':') == std::string_view::npos) return false;
  text.remove_prefix(family.size());
  return parse_number(take_until(text, ':'), 10).value_or(0) > 1;
}

RunId detail::random_run_id() {
  std::random_device entropy;
  return RunId{std::uniform_int_distribution<std::uint64_t>{}(entropy)};
}

}  // namespace troth
