#include "tools/troth/consent.hpp"

#include "config/values.hpp"
#include "tools/troth/terminal.hpp"

#include <pwd.h>
#include <unistd.h>

#include <array>
#include <iostream>

namespace troth::command {
namespace {

std::string operator_name() {
  const passwd* account = ::getpwuid(::getuid());  // NOLINT(concurrency-mt-unsafe)
  std::string name = account != nullptr ? account->pw_name : "uid " + std::to_string(::getuid());
  if (const auto behind = config::process_environment("SUDO_USER"); behind && *behind != name)
    name = *behind + " as " + name;
  std::array<char, 256> host{};
  ::gethostname(host.data(), host.size() - 1);
  return name + "@" + host.data();
}

}  // namespace

bool has_consent(const Arguments& arguments, const std::string& preview) {
  std::cerr << preview;
  if (!arguments.yes && !confirmed("Go on?")) return false;
  std::cerr << '\n';
  return true;
}

Output declined() {
  const std::string message = "Nothing was changed. To go on without the question, add --yes.";
  return {1, {{"error", message}}, message + "\n"};
}

Json with_warrant(Json request, const Arguments& arguments) {
  request["who"] = operator_name();
  request["why"] = arguments.reason;
  return request;
}

}  // namespace troth::command
