#pragma once

// What must hold for any bytes. The property tests and the fuzzer share these.

#include "config/values.hpp"
#include "journal/records.hpp"
#include "resources/queue/records.hpp"
#include "resources/service/wire/address.hpp"
#include "resources/service/wire/messages.hpp"
#include "resources/service/wire/signing.hpp"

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

inline bool addresses_are_stable(std::string_view text) {
  using namespace troth::wire;
  const std::optional<Url> url = parse_url(text);
  const std::optional<Address> address = parse_address(text);
  const auto is_plain = [](const std::string& each) {
    return each.find_first_of(" \r\n@") == std::string::npos;
  };
  return (!url || (parse_url(to_string(*url)) == url && is_plain(to_string(*url)))) &&
         (!address || parse_address(to_string(*address)) == address);
}

/// What is read can be written, and then reads and writes the same. All else is refused.
inline bool messages_are_stable(std::string_view json) {
  using namespace troth::wire;
  const auto holds = [&](const auto& read, const auto& write_again) {
    std::string once;
    try {
      once = write_again(read(json));
    } catch (const troth::IllegalState&) {
      return true;
    }
    return write_again(read(write_again(read(once)))) == write_again(read(once));
  };
  const auto plainly = [](const auto& message) { return write(message); };
  bool all = holds(read_token, plainly) && holds(read_receipt, plainly);
  for (int number = 0; number <= static_cast<int>(Action::look); ++number) {
    const auto action = static_cast<Action>(number);
    all = all &&
          holds([&](std::string_view text) { return read_request(action, text); },
                [](const Request& request) { return write(request, "0"); }) &&
          holds([&](std::string_view text) { return read_reply(action, text); },
                [&](const Reply& reply) { return write(action, reply); });
  }
  return all;
}

/// Any bytes come back from a seal. Even with the right signature, only what `seal` makes is taken for one.
inline bool seals_are_canonical(std::string_view bytes) {
  using namespace troth::wire;
  const std::string secret = "0123456789abcdef";
  const auto content_of = [&](std::string_view text) -> std::optional<std::string> {
    try {
      return unseal({&secret, 1}, "token", text).content;
    } catch (const troth::IllegalState&) {
      return std::nullopt;
    }
  };
  const std::string head = "troth1." + std::string{bytes};
  const std::string forged = head + "." + sign(secret, "token", head);
  const std::optional<std::string> content = content_of(forged);
  return !content_of(bytes) &&
         content_of(seal(secret, "token", bytes.substr(0, 4096))) == bytes.substr(0, 4096) &&
         (!content || seal(secret, "token", *content) == forged);
}

}  // namespace test
