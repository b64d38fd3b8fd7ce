#include "tests/conformance/cases.hpp"

#include <troth/errors.hpp>

#include <nlohmann/json.hpp>

#include <fstream>
#include <map>

namespace conformance {
namespace {

using nlohmann::json;
using troth::Propagation;

template <class Value>
Value look_up(const std::map<std::string, Value>& choices, const std::string& name) {
  const auto choice = choices.find(name);
  if (choice == choices.end()) throw std::invalid_argument{"unknown name " + troth::quote(name)};
  return choice->second;
}

const std::type_info& error_type(const std::string& name) {
  return *look_up<const std::type_info*>({{"Failure", &typeid(Failure)},
                                          {"Declined", &typeid(Declined)},
                                          {"Outage", &typeid(Outage)},
                                          {"Overdrawn", &typeid(Overdrawn)},
                                          {"UnexpectedRollback", &typeid(troth::UnexpectedRollback)},
                                          {"IllegalState", &typeid(troth::IllegalState)}},
                                         name);
}

Script read_script(const json& scope);

Step read_step(const json& step) {
  using Kind = Step::Kind;
  const auto on = [&] { return look_up<std::string>({{"a", "a"}, {"b", "b"}}, step.at("on")); };
  const auto error = [&](const char* key) -> std::string {
    if (step.value(key, json{}).is_null()) return "";
    error_type(step[key]);
    return step[key];
  };
  if (step.contains("write")) return {Kind::write, step["write"], on()};
  if (step.contains("read")) return {Kind::read, step["read"], on()};
  if (step.contains("throw")) return {.kind = Kind::raise, .error = error("throw")};
  if (step.contains("set_rollback_only")) return {Kind::set_rollback_only};
  if (step.contains("observe")) return {Kind::observe, step["observe"]};
  if (step.contains("synchronize")) return {Kind::synchronize, step["synchronize"], "", error("veto")};
  if (!step.contains("call")) throw std::invalid_argument{"a step is of no known kind"};
  return {.kind = Kind::call,
          .callee = std::make_shared<Script>(read_script(step["call"])),
          .catches = step.value("catch", false)};
}

Script read_script(const json& scope) {
  Script script;
  troth::Options& options = script.options;
  options.propagation = look_up<Propagation>({{"REQUIRED", Propagation::required},
                                              {"REQUIRES_NEW", Propagation::requires_new},
                                              {"NESTED", Propagation::nested},
                                              {"SUPPORTS", Propagation::supports},
                                              {"NOT_SUPPORTED", Propagation::not_supported},
                                              {"MANDATORY", Propagation::mandatory},
                                              {"NEVER", Propagation::never}},
                                             scope.at("propagation"));
  // With no transaction, neither means anything, and Troth refuses them.
  if (options.propagation != Propagation::never && options.propagation != Propagation::not_supported) {
    options.isolation = troth::Isolation::read_committed;
    for (const char* key : {"rollback_for", "no_rollback_for"}) {
      for (const json& name : scope.value(key, json::array()))
        options.rules.push_back({&error_type(name), "", key[0] == 'r'});
    }
  }
  for (const json& step : scope.at("steps")) script.steps.push_back(read_step(step));
  return script;
}

}  // namespace

void throw_named(const std::string& name) {
  if (name == "Declined") throw Declined{};
  if (name == "Outage") throw Outage{};
  if (name == "Overdrawn") throw Overdrawn{};
  if (name == "IllegalState") throw troth::IllegalState{"thrown by a case"};
  if (name == "UnexpectedRollback") throw troth::UnexpectedRollback{"thrown by a case", "", {}};
  throw Failure{};
}

std::string name_of(const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (const std::exception& exception) {
    for (const char* name :
         {"Failure", "Declined", "Outage", "Overdrawn", "UnexpectedRollback", "IllegalState"}) {
      if (typeid(exception) == error_type(name)) return name;
    }
    return exception.what();
  }
}

std::vector<Case> read_cases(const std::filesystem::path& file) {
  std::ifstream stream{file};
  if (!stream) throw troth::ConfigError{"cannot read the cases in " + troth::quote(file.native())};
  std::vector<Case> cases;
  int number = 0;
  for (std::string line; ++number, std::getline(stream, line);) {
    if (line.find_first_not_of(" \t\r") == std::string::npos) continue;
    try {
      const json record = json::parse(line);
      const json& expect = record.at("expect");
      const Result expected{expect.at("error").is_null() ? "" : expect["error"], expect.at("a"),
                            expect.at("b"), expect.at("trace")};
      cases.push_back({record.at("name"), read_script(record.at("scope")), expected});
    } catch (const std::exception& error) {
      throw troth::ConfigError{
          troth::printable(file.native() + ":" + std::to_string(number) + ": " + error.what())};
    }
  }
  if (cases.empty()) throw troth::ConfigError{troth::quote(file.native()) + " holds no case"};
  return cases;
}

std::string to_string(const Result& result) {
  const nlohmann::ordered_json record{{"error", result.error.empty() ? json{} : json(result.error)},
                                      {"a", result.a},
                                      {"b", result.b},
                                      {"trace", result.trace}};
  return record.dump(-1, ' ', true, json::error_handler_t::replace);
}

std::string to_string(const std::vector<int>& keys) { return json(keys).dump(); }

}  // namespace conformance
