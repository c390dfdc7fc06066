# A nightly validation on serverless compute, and its dashboard. See docs/guides/databricks.md.
bundle:
  name: riskspark

variables:
  cohort:
    description: The table to validate, as catalog.schema.table
  catalog:
    description: The catalog for the results
  schema:
    description: An existing schema for the results
  warehouse_id:
    description: The SQL warehouse that serves the dashboard

artifacts:
  riskspark:
    type: whl
    path: .
    build: python3 -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly:
      name: riskspark nightly validation
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 30 2 * * ?
        timezone_id: UTC
      email_notifications:
        on_failure: ["${workspace.current_user.userName}"]
      environments:
        - environment_key: riskspark
          spec:
            environment_version: "4"
            dependencies: [./dist/*.whl]
      tasks:
        - task_key: validate
          environment_key: riskspark
          python_wheel_task:
            package_name: riskspark
            entry_point: task
            parameters:
              - run
              - ${workspace.file_path}/databricks/nightly.yaml
              - --input=${var.cohort}
              - --output=`${var.catalog}`.`${var.schema}`
              - --run-id=nightly-{{job.run_id}}
        - task_key: prune
          depends_on: [{task_key: validate}]
          environment_key: riskspark
          python_wheel_task:
            package_name: riskspark
            entry_point: task
            parameters: [prune, "`${var.catalog}`.`${var.schema}`", --keep=30]
  dashboards:
    validation:
      display_name: riskspark validation
      file_path: databricks/validation.lvdash.json
      warehouse_id: ${var.warehouse_id}
      dataset_catalog: ${var.catalog}
      dataset_schema: ${var.schema}

targets:
  dev:
    default: true
    mode: development
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
