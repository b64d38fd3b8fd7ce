#pragma once

// What must hold for any bytes. The property tests and the fuzzer share these.

#include "config/values.hpp"
#include "journal/records.hpp"
#include "resources/queue/records.hpp"

#include <troth/errors.hpp>
#include <troth/xid.hpp>

#include <algorithm>

namespace test {

inline bool xid_text_is_canonical(std::string_view text) {
  const auto xid = troth::parse_xid(text);
  return !xid || (to_string(*xid) == text && !troth::Xid::is_newer_format(text));
}

template <class Decode>
bool is_refused_or(Decode holds) {
  try {
    return holds();
  } catch (const troth::ResourceError&) {
    return true;
  }
}

inline bool records_are_canonical(std::string_view bytes) {
  using namespace troth;
  return is_refused_or([&] { return journal::encode(journal::decode_intervention(bytes)) == bytes; }) &&
         is_refused_or([&] { return journal::encode(journal::decode_run(bytes)) == bytes; }) &&
         is_refused_or([&] { return journal::encode(journal::decode_decision(bytes)) == bytes; }) &&
         is_refused_or([&] {
           const queue::Effects effects = queue::decode_prepared(bytes).effects;
           return queue::encode_prepared(effects).substr(8) == bytes.substr(8);
         });
}

/// Text with no placeholder stays as it is, escaped text comes back whole, and no error quotes a value.
inline bool expansion_is_faithful(std::string_view text) {
  const auto environment = [](const std::string& name) -> std::optional<std::string> {
    return name.size() % 2 == 0 ? std::optional<std::string>{"se-cret${"} : std::nullopt;
  };
  std::string escaped;
  for (std::size_t i = 0; i < text.size(); ++i)
    escaped += text.substr(i).starts_with("${") ? "$$" : std::string{text[i]};
  if (troth::config::expand(escaped, environment) != text) return false;
  try {
    return troth::config::expand(text, environment) == text || escaped != text;
  } catch (const troth::ConfigError& error) {
    return std::string_view{error.what()}.find("se-cret") == std::string_view::npos;
  }
}

}  // namespace test
