# `npm test` runs on Linux, and reaches Windows only through Wine. This runs file locks and the command on the real systems.
name: Windows and macOS

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  windows:
    runs-on: windows-latest
    timeout-minutes: 15
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: npm ci --ignore-scripts
      - name: Install the package in a project outside the checkout
        run: |
          cp -R test/system/windows/project "$RUNNER_TEMP/project"
          npm pack --pack-destination "$RUNNER_TEMP/project"
          cd "$RUNNER_TEMP/project"
          npm install ./holdfast-*.tgz
      - run: node --test locks.ts command.ts conformance.ts
        working-directory: ${{ runner.temp }}/project

  macos:
    runs-on: macos-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: npm test -- backends/file/conformance backends/file/lease
      - name: A command cannot take the lock that it runs under
        run: |
          status=0
          node dist/cli.cjs run job -- node dist/cli.cjs run job -n -- true || status=$?
          test "$status" = 75
