#include "tools/troth/report_json.hpp"

#include <troth/troth.hpp>

#include <spdlog/logger.h>
#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include <iostream>

namespace {

using troth::printable;
using troth::command::Json;

void print_transactions(const char* heading, const Json& transactions) {
  if (transactions.empty()) return;
  std::cout << heading << ":\n";
  for (const Json& transaction : transactions) {
    std::cout << "  " << printable(transaction["id"].get<std::string>()) << "  "
              << transaction["decision"].get<std::string>() << '\n';
    for (const Json& branch : transaction["branches"]) {
      const std::string detail = branch["detail"];
      std::cout << "    " << printable(branch["resource"].get<std::string>()) << ": "
                << branch["state"].get<std::string>()
                << (detail.empty() ? "" : " (" + printable(detail) + ")") << '\n';
    }
  }
}

void print_report(const Json& report) {
  print_transactions("Finished", report["finished"]);
  print_transactions("Unfinished", report["unfinished"]);
  print_transactions("Left to their owners", report["others"]);
  for (const Json& resource : report["resources"]) {
    Json messages = resource["warnings"];
    if (!resource["error"].get<std::string>().empty()) messages.push_back(resource["error"]);
    for (const std::string message : messages) {
      std::cout << "resource " << troth::quote(resource["name"].get<std::string>()) << ": "
                << printable(message) << '\n';
    }
  }
  if (report["clean"]) std::cout << "Nothing is unfinished.\n";
}

}  // namespace

int main(int argc, char** argv) try {
  std::string config;
  bool json = false;
  bool dry_run = false;
  CLI::App app{"Shows and finishes what a crash left.", "troth"};
  app.require_subcommand(1);
  CLI::App* status = app.add_subcommand("status", "Show what is unfinished, and change nothing");
  CLI::App* recover = app.add_subcommand("recover", "Finish all that can safely be finished");
  recover->add_flag("--dry-run", dry_run, "Only show what would be done");
  for (CLI::App* command : {status, recover}) {
    command->add_option("--config", config, "The config file")->required();
    command->add_flag("--json", json, "Print JSON");
  }
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }

  const bool acts = recover->parsed() && !dry_run;
  troth::Manager manager =
      troth::open(config, {.access = acts ? troth::Access::existing : troth::Access::read_only,
                           .logger = std::make_shared<spdlog::logger>("silent")});
  const troth::Report report = acts ? manager.recover() : manager.status();
  const Json answer = troth::command::to_json(report);
  if (json) {
    std::cout << troth::command::dump(answer, 2) << '\n';
  } else {
    print_report(answer);
  }
  return report.clean() ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "troth: " << error.what() << '\n';
  return 2;
}
